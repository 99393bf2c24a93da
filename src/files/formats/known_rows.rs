//! Recognizes the rows that type inference can skip, by a regular expression for one such row.
//!
//! Usually a whole block matches, so that case is made fast. A DFA is bound by latency, as each table lookup needs the
//! result of the one before. The block is therefore split at line ends into `LANES` parts, and one lazy DFA runs over
//! them interleaved, so that the lookups of different parts overlap in the CPU:
//!
//! ```text
//! block     [ lane 0 | lane 1 | ... | lane 5 ]
//! step i    state[0] = next(state[0], lane0[i]), ..., state[5] = next(state[5], lane5[i])
//! ```
//!
//! If a lane fails, the caller finds the row with `prefix`, an ordinary regex search.

use regex::bytes::{Regex, RegexBuilder};
use regex_automata::Anchored;
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson;
use regex_automata::util::{start, syntax};

/// The memory limit for a compiled pattern, and for its DFA cache.
const PATTERN_BYTES: usize = 64 << 20;
/// The number of parts of a text that the DFA runs over at once.
const LANES: usize = 6;

/// A compiled pattern. Each thread has its own, as it holds the DFA's cache.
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

    /// The length in bytes of the matching rows at the start of `text`.
    pub fn prefix(&self, text: &[u8]) -> usize {
        self.prefix.find(text).map_or(0, |found| found.end())
    }

    /// Whether all rows of `text` match. A false negative is possible, as when a lane starts within a multi-line row.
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
        let clear_count = cache.clear_count();
        let step = |cache: &mut Cache, state, byte| {
            dfa.next_state(cache, state, byte)
                .ok()
                .filter(|next| !next.is_tagged() && cache.clear_count() == clear_count)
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
            if !dfa.next_eoi_state(cache, last).ok()?.is_match() || cache.clear_count() != clear_count {
                return Some(false);
            }
        }
        Some(true)
    }
}

/// The hot loop: advances all lanes from `start` while each next state is cached and untagged. Returns where it stops.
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
