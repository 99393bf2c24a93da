//! Seeded tables with the same column names, each in memory and as files of some kind.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::csv;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::datasource::MemTable;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{CsvReadOptions, ParquetReadOptions, SessionContext, col};
use rand::prelude::*;
use tempfile::TempDir;

use crate::harness::{Table, pick};
use crate::tables::{integers, ragged};

pub const TABLES: [&str; 4] = ["r", "s", "t", "u"];
/// Most values of `a` and `b` lie below this.
pub const SPAN: i64 = 100;
/// Said of a table with a Parquet file whose `f` has NaN and just one other value.
pub const NAN_BESIDE_CONSTANT: &str = ", NaN beside a constant";

#[derive(Debug, Clone, Copy)]
enum Storage {
    Memory,
    Parquet { files: usize, row_group_rows: usize },
    Csv { files: usize },
}

pub struct Source {
    pub name: &'static str,
    pub rows: RecordBatch,
    storage: Storage,
    /// The column that the table is declared to be sorted by.
    declared_order: Option<&'static str>,
    in_memory: Table,
    folder: TempDir,
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}: {} rows, {:?}, order {:?}", self.name, self.rows.num_rows(), self.storage, self.declared_order)?;
        let Storage::Parquet { files, .. } = self.storage else { return Ok(()) };
        let has_nan_beside_constant = |file: &RecordBatch| {
            let values = file["f"].as_primitive::<Float64Type>().iter().flatten();
            let distinct = BTreeSet::from_iter(values.map(f64::to_bits));
            distinct.len() == 2 && distinct.contains(&f64::NAN.to_bits())
        };
        f.write_str(if parts(&self.rows, files).iter().any(has_nan_beside_constant) { NAN_BESIDE_CONSTANT } else { "" })
    }
}

impl Source {
    pub fn random(rng: &mut StdRng, name: &'static str) -> Self {
        let is_sorted_by_a = rng.random_bool(0.6);
        let rows = random_rows(rng, is_sorted_by_a);
        let files = pick(rng, &[1, 1, 1, 2, 3]);
        let parquet = Storage::Parquet { files, row_group_rows: pick(rng, &[4, 10, 25]) };
        let storage = pick(rng, &[parquet, parquet, parquet, Storage::Csv { files }, Storage::Memory]);
        let declared_order = pick(rng, &[None, None, Some("id"), Some("id"), is_sorted_by_a.then_some("a")]);
        let in_memory = match declared_order {
            Some(_) => Table { name, partitions: vec![parts(&rows, 4)] },
            None => ragged(rng, name, &rows),
        };
        let source = Self { name, rows, storage, declared_order, in_memory, folder: TempDir::new().unwrap() };
        source.write_files();
        source
    }

    /// One batch in memory, with nothing declared.
    pub fn plain(&self) -> Table {
        Table { name: self.name, partitions: vec![vec![self.rows.clone()]] }
    }

    pub async fn register(&self, ctx: &SessionContext) {
        let (schema, folder) = (self.rows.schema(), format!("{}/", self.folder.path().display()));
        let order = Vec::from_iter(self.declared_order.map(|column| vec![col(column).sort(true, false)]));
        match self.storage {
            Storage::Memory => {
                let table = MemTable::try_new(schema, self.in_memory.partitions.clone()).unwrap();
                ctx.register_table(self.name, Arc::new(table.with_sort_order(order))).map(drop)
            }
            Storage::Parquet { .. } => {
                ctx.register_parquet(self.name, folder, ParquetReadOptions::new().file_sort_order(order)).await
            }
            Storage::Csv { .. } => {
                ctx.register_csv(self.name, folder, CsvReadOptions::new().schema(&schema).file_sort_order(order)).await
            }
        }
        .unwrap();
    }

    fn write_files(&self) {
        let create = |part, kind| File::create(self.folder.path().join(format!("{part}.{kind}"))).unwrap();
        match self.storage {
            Storage::Memory => {}
            Storage::Parquet { files, row_group_rows } => {
                for (part, rows) in parts(&self.rows, files).iter().enumerate() {
                    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(row_group_rows));
                    let mut writer =
                        ArrowWriter::try_new(create(part, "parquet"), rows.schema(), Some(properties.build())).unwrap();
                    writer.write(rows).unwrap();
                    writer.close().unwrap();
                }
            }
            Storage::Csv { files } => {
                for (part, rows) in parts(&self.rows, files).iter().enumerate() {
                    csv::Writer::new(create(part, "csv")).write(rows).unwrap();
                }
            }
        }
    }
}

fn parts(rows: &RecordBatch, count: usize) -> Vec<RecordBatch> {
    let start = |part: usize| part * rows.num_rows() / count;
    (0..count).map(|part| rows.slice(start(part), start(part + 1) - start(part))).collect()
}

/// `id` ascends from a start of its own, `k` has few values, `f` may be NaN, and `v` is a number where `id` is even.
fn random_rows(rng: &mut StdRng, is_sorted_by_a: bool) -> RecordBatch {
    let rows = pick(rng, &[0, 1, 3, 5, 12, 12, 40, 40, 40, 70, 70, 70, 110, 110, 110, 110]);
    let (first_id, groups) = (pick(rng, &[0, 0, 0, 20, 40, 60, 1000]), pick(rng, &[1, 2, 2, 3, 30]));
    let mut numbers = |ranges: &[std::ops::Range<i64>]| -> Vec<Option<i64>> {
        let (range, null_share) = (pick(rng, ranges), pick(rng, &[0.0, 0.0, 0.1]));
        (0..rows).map(|_| Some(rng.random_range(range.clone())).filter(|_| !rng.random_bool(null_share))).collect()
    };
    let spans = [0..SPAN, 0..SPAN, 0..SPAN / 3, SPAN / 2..SPAN, 40..45];
    let (k, mut a, b, f) = (numbers(&[0..groups, 0..groups]), numbers(&spans), numbers(&spans), numbers(&spans));
    if is_sorted_by_a {
        a.sort_by_key(|value| value.unwrap_or(i64::MAX));
    }
    let nan_share = pick(rng, &[0.0, 0.05]);
    let mut float = |value: i64| if rng.random_bool(nan_share) { f64::NAN } else { value as f64 / 2.0 };
    let f: Float64Array = f.into_iter().map(|value| value.map(&mut float)).collect();
    let ids = first_id..first_id + rows;
    let v = ids.clone().map(|id| if id % 2 == 0 { (id * 7 % SPAN).to_string() } else { "n/a".to_owned() });
    let nullable = |values: Vec<Option<i64>>| Arc::new(Int64Array::from(values)) as ArrayRef;
    let columns: [(&str, ArrayRef); 6] = [
        ("id", integers(ids)),
        ("k", nullable(k)),
        ("a", nullable(a)),
        ("b", nullable(b)),
        ("f", Arc::new(f)),
        ("v", Arc::new(StringArray::from_iter_values(v))),
    ];
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, name != "id"))).unwrap()
}
