//! Decides from one stream's watermark which rows of the other stream have expired.
//!
//! A row has *expired* when no future row can match it. Each inequality that bounds the band gives an [`ExpiryRule`].
//! Its *keys* are its two operands, each computed from one side's rows. For the stream `r`:
//!
//! ```text
//! inequality         r.ts - 5 <= s.ts      own key: r.ts - 5, other key: s.ts
//! watermark of r.ts  13
//! key watermark      13 - 5 = 8            no future row of r has a lower own key
//! expired            rows with s.ts < 8    or s.ts <= 8, if the inequality is strict
//! ```

use std::time::Duration;

use arrow::array::{Array, ArrayRef, BooleanArray, Datum, RecordBatch, Scalar};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::{gt, gt_eq, lt, lt_eq};
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::physical_expr::expressions::Column;

use crate::compat::version::normalize_float_zero;
use crate::condition::key_expr::{KeyColumn, KeyExpr, evaluate_keys};
use crate::expressions::true_rows;
use crate::operators::streams::monotone_column::MonotoneColumn;
use crate::side::Side;

/// The event-time column of the stream on `side`, and the rules by which it expires the other side's rows.
///
/// "Before" and "past" follow the direction of the stream, which may descend.
#[derive(Debug, Clone)]
pub struct EventTime {
    pub side: Side,
    pub column: Column,
    pub descending: bool,
    /// Never empty. A row expires as soon as any rule says so.
    pub expiry_rules: Vec<ExpiryRule>,
}

/// An inequality by which a row of the other side can match only until `stream_key` is past that row's `other_key`.
#[derive(Debug, Clone)]
pub struct ExpiryRule {
    /// The operand over this stream. It is non-decreasing in event time, up to `slack`.
    pub stream_key: KeyExpr,
    /// See [`MonotoneColumn`].
    pub slack: Duration,
    /// The operand over the other stream.
    pub other_key: KeyExpr,
    pub is_strict: bool,
}

/// For each expiry rule, the watermark of its `stream_key`, once one is known.
pub type KeyWatermarks = Vec<Option<Scalar<ArrayRef>>>;

impl EventTime {
    /// Updates `key_watermarks`, by evaluating each rule's own key on a row whose event time is `watermark`, set back
    /// by the slack.
    pub fn advance(
        &self,
        key_watermarks: &mut KeyWatermarks,
        watermark: &ScalarValue,
        schema: &SchemaRef,
    ) -> Result<()> {
        for (rule, key_watermark) in self.expiry_rules.iter().zip(key_watermarks) {
            let column = MonotoneColumn { column: self.column.clone(), slack: rule.slack };
            if let Some(key) =
                column.key_watermark((&rule.stream_key, self.side), (watermark, self.descending), schema)?
            {
                *key_watermark = Some(Scalar::new(normalize_float_zero(&key)));
            }
        }
        Ok(())
    }

    /// Fails if a new row of this stream lies before a key watermark, and so could have matched an expired row.
    pub fn check(&self, key_watermarks: &KeyWatermarks, batch: &RecordBatch) -> Result<()> {
        for (rule, key_watermark) in self.expiry_rules.iter().zip(key_watermarks) {
            let Some(key_watermark) = key_watermark else { continue };
            let key = key_of(&rule.stream_key, self.side, batch)?;
            if key.always.is_some() || self.is_before(&key.values, key_watermark, false)?.true_count() > 0 {
                let name = self.column.name();
                return exec_err!(
                    "the band of an interval join moves back as {name} moves on, or its arithmetic overflows"
                );
            }
        }
        Ok(())
    }

    /// The rows in `batch`, which is of the other side, that no future row of this stream can match.
    pub fn expired(&self, key_watermarks: &KeyWatermarks, batch: &RecordBatch) -> Result<BooleanBuffer> {
        let mut expired = BooleanBuffer::new_unset(batch.num_rows());
        for (rule, key_watermark) in self.expiry_rules.iter().zip(key_watermarks) {
            let Some(key_watermark) = key_watermark else { continue };
            let KeyColumn { values, always, .. } = key_of(&rule.other_key, self.side.other(), batch)?;
            let mut by_rule = true_rows(&self.is_before(&values, key_watermark, rule.is_strict)?);
            // A row with a NULL key matches nothing, so it expires at once. But a row for which the inequality `always`
            // holds never expires by this rule.
            by_rule = values.logical_nulls().iter().fold(by_rule, |rows, nulls| &rows | &!nulls.inner());
            expired = &expired | &always.iter().fold(by_rule, |rows, always| &rows & &!always);
        }
        Ok(expired)
    }

    fn is_before(&self, values: &dyn Datum, key_watermark: &dyn Datum, or_equal: bool) -> Result<BooleanArray> {
        let compare = match (self.descending, or_equal) {
            (false, false) => lt,
            (false, true) => lt_eq,
            (true, false) => gt,
            (true, true) => gt_eq,
        };
        Ok(compare(values, key_watermark)?)
    }
}

fn key_of(key: &KeyExpr, side: Side, batch: &RecordBatch) -> Result<KeyColumn> {
    let key = evaluate_keys(std::slice::from_ref(key), side, batch)?.remove(0);
    Ok(KeyColumn { values: normalize_float_zero(&key.values), ..key })
}
