//! Finds the rows that tell nothing new, by a regular expression for one such row.

use regex::bytes::{Regex, RegexBuilder};
use regex_automata::Anchored;
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson;
use regex_automata::util::{start, syntax};

const PATTERN_BYTES: usize = 64 << 20;
/// Each step of an automaton waits for the one before it, so it takes this many parts of a text in turn.
const LANES: usize = 6;

pub struct KnownRows {
    pub pattern: String,
    prefix: Regex,
    whole: DFA,
    cache: Cache,
}

impl KnownRows {
    /// `None` if the pattern is too large.
    pub fn new(pattern: String) -> Option<Self> {
        let mut prefix = RegexBuilder::new(&format!(r"\A(?:{pattern})*"));
        let prefix = prefix.unicode(false).size_limit(PATTERN_BYTES).dfa_size_limit(PATTERN_BYTES).build().ok()?;
        let whole = DFA::builder()
            .configure(DFA::config().cache_capacity(PATTERN_BYTES))
            .syntax(syntax::Config::new().unicode(false).utf8(false))
            .thompson(thompson::Config::new().utf8(false))
            .build(&format!(r"(?:{pattern})*\z"))
            .ok()?;
        Some(Self { pattern, prefix, cache: whole.create_cache(), whole })
    }

    /// The bytes of such rows at the start of `text`.
    pub fn prefix(&self, text: &[u8]) -> usize {
        self.prefix.find(text).map_or(0, |found| found.end())
    }

    /// If true, `text` has no other rows. It may also be false for rows that have several lines.
    pub fn are_all(&mut self, text: &[u8]) -> bool {
        let mut rest = text;
        let lanes: [&[u8]; LANES] = std::array::from_fn(|_| {
            let share = text.len().div_ceil(LANES).min(rest.len());
            let end = memchr::memchr(b'\n', &rest[share..]).map_or(rest.len(), |end| share + end + 1);
            rest.split_off(..end).unwrap_or_default()
        });
        self.accepts(lanes) == Some(true)
    }

    fn accepts(&mut self, lanes: [&[u8]; LANES]) -> Option<bool> {
        let (dfa, cache) = (&self.whole, &mut self.cache);
        let mut states = [dfa.start_state(cache, &start::Config::new().anchored(Anchored::Yes)).ok()?; LANES];
        // Clearing the cache voids the states of the other lanes.
        let clearings = cache.clear_count();
        let step = |cache: &mut Cache, state, byte| {
            dfa.next_state(cache, state, byte).ok().filter(|next| !next.is_tagged() && cache.clear_count() == clearings)
        };
        let (shared, mut at) = (lanes.iter().map(|lane| lane.len()).min()?, 0);
        while at < shared {
            at = run_cached(dfa, cache, lanes.map(|lane| &lane[..shared]), at, &mut states);
            if at < shared {
                for (state, lane) in states.iter_mut().zip(lanes) {
                    *state = step(cache, *state, lane[at])?;
                }
                at += 1;
            }
        }
        for (state, lane) in states.into_iter().zip(lanes) {
            let last = lane[shared..].iter().try_fold(state, |state, &byte| step(cache, state, byte))?;
            if !dfa.next_eoi_state(cache, last).ok()?.is_match() || cache.clear_count() != clearings {
                return Some(false);
            }
        }
        Some(true)
    }
}

/// Goes on from `start` while every lane's next state is an ordinary one that the cache has. Returns where that ends.
#[inline(never)]
fn run_cached(
    dfa: &DFA,
    cache: &Cache,
    lanes: [&[u8]; LANES],
    start: usize,
    states: &mut [LazyStateID; LANES],
) -> usize {
    let (end, mut current) = (lanes[0].len(), *states);
    let lanes: [&[u8]; LANES] = std::array::from_fn(|lane| &lanes[lane][..end]);
    let mut at = start;
    while at < end {
        let next: [_; LANES] =
            std::array::from_fn(|lane| dfa.next_state_untagged(cache, current[lane], lanes[lane][at]));
        if next.iter().any(LazyStateID::is_tagged) {
            break;
        }
        (current, at) = (next, at + 1);
    }
    *states = current;
    at
}
