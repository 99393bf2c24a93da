//! The pass over all rows of a file that collects the evidence for each column's type.
//!
//! Types hold for the whole file, but after the first rows hardly any changes them. So the first `FIRST_ROWS` are
//! parsed, and what they show becomes a regular expression for a row that would change nothing. Several threads match
//! the remaining blocks against it, and parse only around the rows that do not match:
//!
//! ```text
//! known: id is an integer, v is a float       pattern, simplified: [0-9]+,[0-9]+([.][0-9]+)?
//!
//! 1001,2.5    matches, skipped
//! 1002,N/A    parsed: v has the placeholder N/A, which joins the pattern from the next block on
//! ```

use std::sync::Weak;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{Result, exec_err};
use parking_lot::Mutex;

use super::known_rows::KnownRows;
use crate::files::given_options::Advice;
use crate::files::text::text_file::{Block, Blocks, TextFile};

/// This many rows are parsed before any is skipped.
const FIRST_ROWS: usize = 1000;

/// Parses the rows of one format, and accumulates the evidence for their columns.
pub trait RowObserver: Send {
    /// A regular expression for one row, with its line end, that would not change the evidence. `None` skips no row.
    fn pattern(&self) -> Option<String>;

    /// Parses up to `rows` rows of `block` from the offset `from`. Returns the offset after them, and their number.
    fn observe(&mut self, file: &TextFile, block: &Block, from: usize, rows: usize) -> Result<(usize, usize)>;
}

/// The settings of a pass.
pub struct InferencePass<'a> {
    pub advice: &'a Advice,
    pub is_encoding_given: bool,
    /// If set, only this many rows are looked at, and all of them are parsed.
    pub row_limit: Option<usize>,
    pub threads: usize,
    /// The pass is cancelled once the last strong reference is dropped.
    pub wanted: Weak<()>,
}

/// Why a pass has ended early.
enum EarlyExit {
    Failed(datafusion::common::DataFusionError),
    NotUtf8(Block),
}

impl InferencePass<'_> {
    /// Shows the rows of `file` to `observer`. At a block that is not UTF-8, it corrects the encoding and starts over.
    pub fn run(
        &self,
        file: &mut TextFile,
        open: impl Fn(&TextFile) -> Result<Blocks>,
        observer: &mut impl RowObserver,
    ) -> Result<()> {
        loop {
            let has_utf8 = AtomicBool::new(self.is_encoding_given);
            match self.pass(file, open(file)?, observer, &has_utf8) {
                Ok(()) => return Ok(()),
                Err(EarlyExit::Failed(error)) => return Err(error),
                Err(EarlyExit::NotUtf8(block)) => {
                    file.encoding = file.legacy_encoding(&block, has_utf8.into_inner(), self.advice)?
                }
            }
        }
    }

    fn pass(
        &self,
        file: &TextFile,
        blocks: Blocks,
        observer: &mut impl RowObserver,
        has_utf8: &AtomicBool,
    ) -> Result<(), EarlyExit> {
        let blocks = Mutex::new(Some(blocks));
        let next = || {
            let next = match self.wanted.strong_count() {
                0 => exec_err!("the statement was cancelled"),
                _ => blocks.lock().as_mut().map_or(Ok(None), Blocks::next),
            };
            match next.map_err(EarlyExit::Failed)? {
                Some(block) if !block.text.is_ascii() => match std::str::from_utf8(&block.text) {
                    Ok(_) => Ok(Some(block)).inspect(|_| has_utf8.store(true, Relaxed)),
                    Err(_) => Err(EarlyExit::NotUtf8(block)),
                },
                block => Ok(block),
            }
        };

        let (mut unread, mut last) = (self.row_limit.unwrap_or(FIRST_ROWS), None);
        while unread > 0 {
            let Some(block) = next()? else { return Ok(()) };
            let (offset, rows) = observer.observe(file, &block, 0, unread).map_err(EarlyExit::Failed)?;
            (unread, last) = (unread - rows, Some((block, offset)));
        }
        let Some((block, offset)) = last.filter(|_| self.row_limit.is_none()) else { return Ok(()) };
        let (shared, first) = (Mutex::new(observer), Mutex::new(Some((block, offset))));
        let work = || {
            let rest = || {
                let (mut known, mut first) = (None, first.lock().take());
                while let Some((block, offset)) =
                    first.take().map_or_else(|| Ok(next()?.map(|block| (block, 0))), |start| Ok(Some(start)))?
                {
                    check_block(&shared, &mut known, file, &block, offset).map_err(EarlyExit::Failed)?;
                }
                Ok(())
            };
            rest().inspect_err(|_| *blocks.lock() = None)
        };
        std::thread::scope(|scope| {
            let helpers = Vec::from_iter((1..self.threads).map(|_| scope.spawn(work)));
            let joined = helpers
                .into_iter()
                .map(|helper| helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            std::iter::once(work()).chain(joined).collect()
        })
    }
}

/// Skips the known rows of `block` from `offset` on, and parses the others. `known` is this thread's compiled pattern.
fn check_block(
    observer: &Mutex<&mut impl RowObserver>,
    known: &mut Option<KnownRows>,
    file: &TextFile,
    block: &Block,
    mut offset: usize,
) -> Result<()> {
    let (pattern, mut rows) = (observer.lock().pattern(), 1);
    if known.as_ref().map(|known| &known.pattern) != pattern.as_ref() {
        *known = pattern.and_then(KnownRows::new);
    }
    if known.as_mut().is_some_and(|known| known.are_all(&block.text[offset..])) {
        return Ok(());
    }
    while offset < block.text.len() {
        let passed = known.as_ref().map_or(0, |known| known.prefix(&block.text[offset..]));
        // Exponential backoff: the less the pattern skips, the more rows are parsed before it is tried again.
        rows = if passed > 4096 { 1 } else { (2 * rows).min(4096) };
        offset = observer.lock().observe(file, block, offset + passed, rows)?.0;
    }
    Ok(())
}
