//! Goes through all rows of a file, to find what holds for each of its columns.
//!
//! Most rows tell nothing new. A regular expression made from the findings passes over those, without parsing them.

use std::sync::Weak;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{Result, exec_err};
use parking_lot::Mutex;

use super::known_rows::KnownRows;
use crate::files::given::Advice;
use crate::files::text::text_file::{Block, Blocks, TextFile};

/// So many rows are parsed before any is passed over.
const FIRST_ROWS: usize = 1000;

/// What is known of the rows of one format.
pub trait Findings: Send {
    /// Rows that would tell nothing new, with their ends.
    fn pattern(&self) -> Option<String>;

    /// Parses up to `rows` rows of `block` from the offset `from`. Returns the offset after them, and their number.
    fn observe(&mut self, file: &TextFile, block: &Block, from: usize, rows: usize) -> Result<(usize, usize)>;
}

pub struct Survey<'a> {
    pub advice: &'a Advice,
    pub is_encoding_given: bool,
    pub row_limit: Option<usize>,
    pub threads: usize,
    /// The survey stops once this is gone.
    pub wanted: Weak<()>,
}

/// Why a pass has ended early.
enum Halt {
    Failed(datafusion::common::DataFusionError),
    NotUtf8(Block),
}

impl Survey<'_> {
    /// Corrects the encoding of `file`, should it turn out not to be UTF-8.
    pub fn run(
        &self,
        file: &mut TextFile,
        open: impl Fn(&TextFile) -> Result<Blocks>,
        findings: &mut impl Findings,
    ) -> Result<()> {
        loop {
            let has_utf8 = AtomicBool::new(self.is_encoding_given);
            match self.pass(file, open(file)?, findings, &has_utf8) {
                Ok(()) => return Ok(()),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::NotUtf8(block)) => {
                    file.encoding = file.legacy_encoding(&block, has_utf8.into_inner(), self.advice)?
                }
            }
        }
    }

    fn pass(
        &self,
        file: &TextFile,
        blocks: Blocks,
        findings: &mut impl Findings,
        has_utf8: &AtomicBool,
    ) -> Result<(), Halt> {
        let blocks = Mutex::new(Some(blocks));
        let next = || {
            let next = match self.wanted.strong_count() {
                0 => exec_err!("the statement was cancelled"),
                _ => blocks.lock().as_mut().map_or(Ok(None), Blocks::next),
            };
            match next.map_err(Halt::Failed)? {
                Some(block) if !block.text.is_ascii() => match std::str::from_utf8(&block.text) {
                    Ok(_) => Ok(Some(block)).inspect(|_| has_utf8.store(true, Relaxed)),
                    Err(_) => Err(Halt::NotUtf8(block)),
                },
                block => Ok(block),
            }
        };

        let (mut unread, mut last) = (self.row_limit.unwrap_or(FIRST_ROWS), None);
        while unread > 0 {
            let Some(block) = next()? else { return Ok(()) };
            let (offset, rows) = findings.observe(file, &block, 0, unread).map_err(Halt::Failed)?;
            (unread, last) = (unread - rows, Some((block, offset)));
        }
        let Some((block, offset)) = last.filter(|_| self.row_limit.is_none()) else { return Ok(()) };
        let (shared, first) = (Mutex::new(findings), Mutex::new(Some((block, offset))));
        let work = || {
            let rest = || {
                let (mut known, mut first) = (None, first.lock().take());
                while let Some((block, offset)) =
                    first.take().map_or_else(|| Ok(next()?.map(|own| (own, 0))), |own| Ok(Some(own)))?
                {
                    pass_over(&shared, &mut known, file, &block, offset).map_err(Halt::Failed)?;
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

fn pass_over(
    findings: &Mutex<&mut impl Findings>,
    known: &mut Option<KnownRows>,
    file: &TextFile,
    block: &Block,
    mut offset: usize,
) -> Result<()> {
    let (pattern, mut rows) = (findings.lock().pattern(), 1);
    if known.as_ref().map(|known| &known.pattern) != pattern.as_ref() {
        *known = pattern.and_then(KnownRows::new);
    }
    if known.as_mut().is_some_and(|known| known.are_all(&block.text[offset..])) {
        return Ok(());
    }
    while offset < block.text.len() {
        let passed = known.as_ref().map_or(0, |known| known.prefix(&block.text[offset..]));
        // Where it is seldom of use, it is tried ever less often.
        rows = if passed > 4096 { 1 } else { (2 * rows).min(4096) };
        offset = findings.lock().observe(file, block, offset + passed, rows)?.0;
    }
    Ok(())
}
