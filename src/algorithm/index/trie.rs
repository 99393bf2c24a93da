//! A compressed trie that finds the strings that begin as a given one does, where either may have wildcards.
//!
//! It serves `LIKE`, whichever of the texts and the patterns are indexed. Two strings match if they agree up to the end
//! of the shorter one. The rows are put in the order of their strings, so the rows under a node are one range.
//!
//! ```text
//! row   0      1      2      3          ab ─┬─ 1x     row 0
//!       ab1x   ab2x   ab2y   ac             └─ 2 ─┬─ x   row 1
//!                                                 └─ y   row 2
//! ab_x   follows both children of `ab`, and finds 0..1 and 1..2
//! ab2    ends at an inner node, and finds 1..3
//! ```

use std::hint::black_box;
use std::ops::Range;

use crate::algorithm::Result;
use crate::algorithm::parallel::threads::Threads;

/// The symbols from this one up are marks, such as the end of a text, which a wildcard does not match.
pub const FIRST_MARK: u8 = 0xFC;
/// Matches any one symbol below [`FIRST_MARK`].
pub const WILDCARD: u8 = 0xFF;

/// A list of strings of symbols.
#[derive(Debug, Default)]
pub struct Strings {
    symbols: Vec<u8>,
    ends: Vec<usize>,
}

impl Strings {
    pub fn push(&mut self, string: impl IntoIterator<Item = u8>) {
        string.into_iter().for_each(|symbol| self.symbols.push(symbol));
        self.ends.push(self.symbols.len());
    }

    pub fn get(&self, position: usize) -> &[u8] {
        &self.symbols[position.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[position]]
    }
}

#[derive(Debug)]
pub struct Trie {
    /// The first nodes are the roots, one for each equality group.
    nodes: Vec<Node>,
    /// For each node, the symbol that leads to it. Siblings are adjacent, and ascend.
    first_symbols: Vec<u8>,
    labels: Vec<u8>,
}

#[derive(Debug, Clone, Default)]
struct Node {
    /// The symbols that all its strings have after that one, in `labels`.
    label: Range<usize>,
    rows: Range<u32>,
    /// How many of the first `rows` end with the label.
    ended: u32,
    children: Range<u32>,
}

impl Trie {
    /// `rows` are positions in `strings`, by equality group. Also returns their new order, as positions in `rows`.
    pub fn new(strings: &Strings, rows: &[u32], group_starts: &[u32], threads: &Threads) -> Result<(Self, Vec<u32>)> {
        let nodes =
            Vec::from_iter(group_starts.windows(2).map(|ends| Node { rows: ends[0]..ends[1], ..Node::default() }));
        let mut trie = Self { first_symbols: vec![0; nodes.len()], nodes, labels: Vec::new() };
        // Each row, with what is left of its string below the node that it has reached.
        let mut rests =
            Vec::from_iter(rows.iter().zip(0..).map(|(&row, position)| (strings.get(row as usize), position)));
        let (mut unfinished, mut scratch) = (Vec::from_iter(0..trie.nodes.len()), Vec::new());
        while let Some(node) = unfinished.pop() {
            threads.check()?;
            let Range { start, end } = trie.nodes[node].rows;
            let rests = &mut rests[start as usize..end as usize];
            let label = rests.iter().map(|(rest, _)| *rest).reduce(common_prefix).unwrap_or_default();
            rests.iter_mut().for_each(|(rest, _)| *rest = &rest[label.len()..]);
            sort_by_first_symbol(rests, &mut scratch);
            let (first_child, mut row) = (trie.nodes.len(), start);
            for siblings in rests.chunk_by_mut(|(a, _), (b, _)| a.first() == b.first()) {
                let rows = row..row + siblings.len() as u32;
                row = rows.end;
                match siblings[0].0.first().copied() {
                    None => trie.nodes[node].ended = siblings.len() as u32,
                    Some(symbol) => {
                        siblings.iter_mut().for_each(|(rest, _)| *rest = &rest[1..]);
                        trie.nodes.push(Node { rows, ..Node::default() });
                        trie.first_symbols.push(symbol);
                    }
                }
            }
            unfinished.extend(first_child..trie.nodes.len());
            trie.nodes[node].children = first_child as u32..trie.nodes.len() as u32;
            trie.nodes[node].label = trie.labels.len()..trie.labels.len() + label.len();
            trie.labels.extend_from_slice(label);
        }
        Ok((trie, rests.into_iter().map(|(_, position)| position).collect()))
    }

    /// The ranges of rows that match each of `probes`, an equality group and a string, by the position of the probe.
    ///
    /// The probes descend together, level by level, so that their cache misses overlap.
    pub fn find(&self, probes: &[(usize, &[u8])]) -> Vec<(usize, Range<u32>)> {
        let mut level =
            Vec::from_iter(probes.iter().enumerate().map(|(probe, &(group, string))| (probe, group, string)));
        let (mut found, mut next_level) = (Vec::new(), Vec::new());
        while !level.is_empty() {
            black_box(level.iter().map(|&(_, node, _)| self.nodes[node].label.start).fold(0, usize::max));
            for (probe, node, string) in level.drain(..) {
                let Node { label, rows, ended, children } = &self.nodes[node];
                if !self.labels[label.clone()].iter().zip(string).all(|(&a, &b)| symbols_match(a, b)) {
                    continue;
                }
                let Some([next, rest @ ..]) = string.get(label.len()..) else {
                    found.push((probe, rows.clone()));
                    continue;
                };
                found.extend((*ended > 0).then(|| (probe, rows.start..rows.start + ended)));
                self.for_matching(children, *next, |child| next_level.push((probe, child, rest)));
            }
            std::mem::swap(&mut level, &mut next_level);
        }
        found.sort_by_key(|(probe, _)| *probe);
        found
    }

    /// Visits those of `children` that `symbol` may lead to.
    #[inline]
    fn for_matching(&self, children: &Range<u32>, symbol: u8, mut visit: impl FnMut(usize)) {
        let (first, end) = (children.start as usize, children.end as usize);
        if symbol == WILDCARD {
            return (first..end).filter(|&child| symbols_match(self.first_symbols[child], symbol)).for_each(visit);
        }
        let symbols = &self.first_symbols[first..end];
        if let Ok(position) = symbols.binary_search(&symbol) {
            visit(first + position);
        }
        if symbols.last() == Some(&WILDCARD) && symbol < FIRST_MARK {
            visit(end - 1);
        }
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.nodes[..]) + self.first_symbols.len() + self.labels.len()
    }
}

#[inline]
fn symbols_match(a: u8, b: u8) -> bool {
    a == b || (a.max(b) == WILDCARD && a.min(b) < FIRST_MARK)
}

fn common_prefix<'a>(a: &'a [u8], b: &[u8]) -> &'a [u8] {
    &a[..a.iter().zip(b).take_while(|(a, b)| a == b).count()]
}

/// Empty strings come first. It is a counting sort, unless there are few strings.
fn sort_by_first_symbol<'a>(strings: &mut [(&'a [u8], u32)], scratch: &mut Vec<(&'a [u8], u32)>) {
    let bucket = |(string, _): &(&[u8], u32)| string.first().map_or(0, |&symbol| usize::from(symbol) + 1);
    let mut starts = match strings.len() {
        ..64 => return strings.sort_unstable_by_key(bucket),
        _ => [0; 258],
    };
    strings.iter().for_each(|string| starts[bucket(string) + 1] += 1);
    (1..starts.len()).for_each(|position| starts[position] += starts[position - 1]);
    scratch.clear();
    scratch.extend_from_slice(strings);
    for string in scratch {
        strings[starts[bucket(string)]] = *string;
        starts[bucket(string)] += 1;
    }
}
