//! Indexes the texts or the patterns of a `LIKE` in a trie, and narrows each probe's range to its candidates there.

use std::sync::Arc;

use datafusion::common::Result;

use crate::algorithm::index::trie::{Strings, Trie};
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::sort::permutation::Permutation;
use crate::condition::like::Like;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::output::columns::Columns;
use crate::side::Side;

/// A probe may have many ranges, so they are handed out about this many at a time.
const RANGES_AT_ONCE: usize = 1 << 12;
const PROBES_AT_ONCE: usize = 64;

pub struct LikeIndex {
    like: Arc<Like>,
    side: Side,
    trie: Trie,
}

impl LikeIndex {
    /// Indexes the rows of `batches` that `order` has put in their equality groups, and refines that order.
    pub fn new(
        like: &Arc<Like>,
        side: Side,
        batches: &[KeyedBatch],
        (order, group_starts): (&mut Permutation, &[u32]),
        threads: &Threads,
    ) -> Result<Self> {
        let mut strings = Strings::default();
        batches.iter().try_for_each(|keyed| append_operands(like, side, &Columns::of(&keyed.batch), &mut strings))?;
        let rows = order.arrange(&|batch: usize| move |row: usize| (batches[batch].first_row + row) as u32, threads)?;
        let (trie, positions) = Trie::new(&strings, &rows, group_starts, threads)?;
        order.refine(&positions);
        Ok(Self { like: Arc::clone(like), side, trie })
    }

    /// The other operand of each of the `probing` rows. `None` if that raises an error, which is then left to the
    /// residuals.
    pub fn operands_of(&self, probing: &Columns) -> Option<Strings> {
        let mut strings = Strings::default();
        append_operands(&self.like, self.side.other(), probing, &mut strings).ok().map(|()| strings)
    }

    pub fn memory_size(&self) -> usize {
        self.trie.memory_size()
    }
}

fn append_operands(like: &Like, side: Side, rows: &Columns, strings: &mut Strings) -> Result<()> {
    let operand = &like.operands[side];
    like.append_symbols(side, &rows.evaluate(operand)?, strings)
}

/// `probes` in parts, with each probe once for each range that the trie has for it. Without a trie and the probes'
/// operands, they are one part, as they are.
pub fn narrowed_by_trie<'a>(
    lookup: Option<(&'a LikeIndex, &'a Strings)>,
    keys: &'a BatchKeys,
    mut probes: Probes,
) -> impl Iterator<Item = Probes> + 'a {
    let mut next = 0;
    std::iter::from_fn(move || {
        if next >= probes.rows.len() {
            return None;
        }
        let Some((index, operands)) = lookup else { return Some(std::mem::take(&mut probes)) };
        let (mut positions, mut ranges) = (Vec::new(), Vec::new());
        while ranges.len() < RANGES_AT_ONCE && next < probes.rows.len() {
            let group = |row: usize| keys.groups.as_ref().map_or(0, |groups| groups[row] as usize);
            let rows = probes.rows[next..].iter().take(PROBES_AT_ONCE).map(|&row| row as usize);
            for (probe, range) in index.trie.find(&Vec::from_iter(rows.map(|row| (group(row), operands.get(row))))) {
                positions.push(next + probe);
                ranges.push(range);
            }
            next += PROBES_AT_ONCE;
        }
        Some(Probes { ranges, ..probes.take(positions.into_iter()) })
    })
}
