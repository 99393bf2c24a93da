//! Joins Arrow batches with no session and no async runtime: `cargo run --example arrow_join`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray};
use datafusion::arrow::util::pretty::print_batches;
use datafusion::error::Result;
use datafusion_prefap::{ArrowJoin, AsOfJoin, Comparison, JoinCondition, JoinType};

fn main() -> Result<()> {
    let numbers = |values: &[f64]| Arc::new(Float64Array::from(values.to_vec())) as ArrayRef;
    let gusts = [RecordBatch::try_from_iter([("speed", numbers(&[4.1, 12.3, 35.0]))])?];
    let scale = [RecordBatch::try_from_iter([
        ("name", Arc::new(StringArray::from(vec!["light", "fresh", "strong"])) as ArrayRef),
        ("from", numbers(&[0.0, 8.0, 10.8])),
        ("to", numbers(&[8.0, 10.8, 17.2])),
    ])?];

    let within = JoinCondition::new("speed", Comparison::GtEq, "from").and("speed", Comparison::Lt, "to");
    let join = ArrowJoin::new(within, JoinType::Left);

    print_batches(&join.batches(&gusts, &scale)?.collect::<Result<Vec<_>>>()?)?;
    for pairs in join.indices(&gusts, &scale)? {
        let pairs = pairs?;
        for (gust, class) in pairs.left().iter().zip(pairs.right()) {
            println!("gust {gust:?} is in class {class:?}");
        }
    }

    // The highest class that each gust reaches.
    let reached = AsOfJoin::new("speed", "from");
    print_batches(&reached.batches(&gusts, &scale)?.collect::<Result<Vec<_>>>()?)?;
    Ok(())
}
