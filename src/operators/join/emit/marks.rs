//! Match flags, which record the rows that have found a match, for outer, semi, anti and mark joins.
//!
//! Throughout the join, `marks` is a slice with one such flag for each row. It plays the part of the visited bitmap in
//! DataFusion's joins, and is not specific to mark joins. An empty slice means that the join type needs no flags for
//! that side.
//!
//! While a partition searches, its flags are private `bool`s, so that setting one is a plain store. Afterwards they are
//! packed into bits and combined over passes ([`MatchedRows`]) or partitions ([`SharedMatchedRows`]).

use std::ops::Range;

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;
use parking_lot::Mutex;

/// The flags of `rows`, or an empty slice if `marks` is empty because none are needed.
pub fn marks_of(marks: &mut [bool], rows: Range<usize>) -> &mut [bool] {
    marks.get_mut(rows).unwrap_or_default()
}

/// Packs match flags into a bitmap.
pub fn to_bits(marks: &[bool]) -> BooleanBuffer {
    // Eight marks at a time: the product moves the low bit of each byte into the top byte.
    let pack = |marks: &[bool]| {
        let mut bytes = [0; 8];
        bytes.iter_mut().zip(marks).for_each(|(byte, &mark)| *byte = u8::from(mark));
        (u64::from_le_bytes(bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
    };
    let (whole, rest) = marks.as_chunks::<8>();
    let bytes: Vec<u8> = whole.iter().map(|marks| pack(marks)).chain([pack(rest)]).collect();
    BooleanBuffer::new(bytes.into(), 0, marks.len())
}

/// One bit for each row, set if the row matched in any of several passes.
#[derive(Debug)]
pub struct MatchedRows(BooleanBufferBuilder);

impl MatchedRows {
    pub fn new(rows: usize) -> Self {
        let mut bits = BooleanBufferBuilder::new(rows);
        bits.append_n(rows, false);
        Self(bits)
    }

    /// Sets the bit of each row that is flagged in `marks`, which start at `first_row`.
    pub fn add(&mut self, first_row: usize, marks: &[bool]) {
        self.add_rows(to_bits(marks).set_indices().map(|row| first_row + row));
    }

    pub fn add_rows(&mut self, rows: impl Iterator<Item = usize>) {
        rows.for_each(|row| self.0.set_bit(row, true));
    }

    pub fn finish(&mut self) -> BooleanBuffer {
        self.0.finish()
    }
}

/// The build rows that matched in any partition. No partition waits for another: the last to finish gets the result.
#[derive(Debug)]
pub struct SharedMatchedRows {
    /// The bitmap, and the number of partitions that have yet to finish.
    state: Mutex<(MatchedRows, usize)>,
}

impl SharedMatchedRows {
    pub fn new(rows: usize, partitions: usize) -> Self {
        Self { state: Mutex::new((MatchedRows::new(rows), partitions)) }
    }

    pub fn add(&self, first_row: usize, marks: &[bool]) {
        self.state.lock().0.add(first_row, marks);
    }

    pub fn add_rows(&self, rows: impl Iterator<Item = usize>) {
        self.state.lock().0.add_rows(rows);
    }

    /// Each partition calls this once, after its last flags. Only the last call returns the bitmap.
    pub fn finish_partition(&self) -> Option<BooleanBuffer> {
        let (matched, running) = &mut *self.state.lock();
        *running -= 1;
        (*running == 0).then(|| matched.finish())
    }
}
