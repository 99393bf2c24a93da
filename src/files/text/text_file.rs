//! Detects a file's compression and encoding, and reads its text in blocks.
//!
//! The compression is told by its magic number. The encoding is the given one, or else follows from a byte order mark,
//! from the zero bytes of UTF-16, or from being valid UTF-8. Failing all that, `chardetng` guesses a legacy code page.

use std::io::Read;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::framing::{Framing, Syntax};
use crate::files::given_options::{Advice, quoted};
use crate::files::places::data_file::DataFile;
use crate::files::places::file_types::{named_type, standard_names};

const BLOCK_BYTES: usize = 1 << 20;
/// A file's layout is told from this much of its start, or more if that is needed for a few lines.
const START_BYTES: usize = 1 << 16;
/// The comments above the data may be this long. Those of a VCF file can list a million sequences.
const MAX_COMMENT_BYTES: usize = 128 << 20;
/// With fewer bytes than this that are not ASCII, the East Asian code pages are often mistaken for each other.
const MIN_NON_ASCII_BYTES: usize = 32;
pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const COMPRESSIONS: [(&[u8], FileCompressionType); 3] = [
    (b"\x1f\x8b", FileCompressionType::GZIP),
    (b"\x28\xb5\x2f\xfd", FileCompressionType::ZSTD),
    (b"\xfd7zXZ\0", FileCompressionType::XZ),
];

/// A file, and how to decode it. It holds no open handle.
#[derive(Debug, Clone)]
pub struct TextFile {
    pub data: DataFile,
    pub compression: FileCompressionType,
    pub encoding: &'static Encoding,
}

impl TextFile {
    /// Detects the compression. The encoding is UTF-8 until `detect_encoding` is called.
    pub fn new(data: DataFile) -> Result<Self> {
        let mut file = Self { data, compression: FileCompressionType::UNCOMPRESSED, encoding: UTF_8 };
        let start = file.first_bytes(10)?;
        let is_bzip2 = start.starts_with(b"BZh") && matches!(start.get(4..), Some(b"1AY&SY" | b"\x17rE8P\x90"));
        let known =
            COMPRESSIONS.iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, compression)| *compression);
        file.compression = known.or(is_bzip2.then_some(FileCompressionType::BZIP2)).unwrap_or(file.compression);
        Ok(file)
    }

    /// The columns of its format, if its ending is that of BED, GTF or VCF.
    pub fn standard_names(&self) -> &'static [&'static str] {
        named_type(&self.data.name).map_or(&[], standard_names)
    }

    pub fn detect_encoding(&mut self, given: Option<&'static Encoding>, advice: &Advice) -> Result<()> {
        let (start, name) = (self.first_bytes(START_BYTES)?, quoted(&self.data.name));
        let zeros = |first| start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
        let has_zeros = [0, 1].map(|first| 8 * zeros(first) > start.len());
        self.encoding = match (given.or(Encoding::for_bom(&start).map(|(encoding, _)| encoding)), has_zeros) {
            _ if start.starts_with(b"PK\x03\x04") || start.starts_with(b"\xd0\xcf\x11\xe0") => {
                return plan_err!("{name} is a spreadsheet or a ZIP archive; save it as CSV, or unpack it");
            }
            (_, [true, true]) => return plan_err!("{name} is not text, or is UTF-32; save it as UTF-8"),
            (Some(encoding), _) => encoding,
            (None, [true, false]) => UTF_16BE,
            (None, [false, true]) => UTF_16LE,
            // The start may end within a character.
            _ if std::str::from_utf8(&start).is_err_and(|error| error.error_len().is_some()) => {
                self.legacy_encoding(&Block { text: start, first_line: 1 }, false, advice)?
            }
            _ => UTF_8,
        };
        Ok(())
    }

    /// Guesses the code page of a `block` that is not UTF-8.
    ///
    /// It fails if the file looks like damaged UTF-8. `has_utf8` says whether another block had valid non-ASCII UTF-8.
    pub fn legacy_encoding(&self, block: &Block, has_utf8: bool, advice: &Advice) -> Result<&'static Encoding> {
        let chunks = || block.text.utf8_chunks();
        let valid: usize = chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
        if has_utf8 || valid >= chunks().filter(|chunk| !chunk.invalid().is_empty()).count() {
            return plan_err!(
                "{} is not UTF-8, though other text in that file is.\nMend it, or name an encoding for all of it: {}",
                self.place(block, chunks().next().map_or(0, |chunk| chunk.valid().len())),
                advice.statement("encoding", "windows-1252")
            );
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&block.text, false);
        let guess = detector.guess(None, Utf8Detection::Deny);
        if !guess.is_single_byte() && block.text.iter().filter(|byte| !byte.is_ascii()).count() < MIN_NON_ASCII_BYTES {
            return plan_err!(
                "{} is not UTF-8, and has too few letters to tell its encoding by.\nName it, if need be with another value: {}",
                self.place(block, chunks().next().map_or(0, |chunk| chunk.valid().len())),
                advice.statement("encoding", guess.name())
            );
        }
        Ok(guess)
    }

    /// Up to `count` bytes from the start, decompressed but not decoded.
    pub fn first_bytes(&self, count: usize) -> Result<Vec<u8>> {
        self.read(&mut self.bytes()?, count)
    }

    /// The start of the text, and whether that is all of it.
    pub fn start(&self) -> Result<(Vec<u8>, bool)> {
        let (mut text, mut start) = (self.text()?, Vec::new());
        loop {
            let step = START_BYTES.max(start.len());
            let more = self.read(&mut text, step)?;
            start.extend(&more);
            let rows = start
                .split(|byte| b"\r\n".contains(byte))
                .filter(|line| line.first().is_some_and(|first| *first != b'#'));
            let limit = if start.starts_with(b"#") { MAX_COMMENT_BYTES } else { 4 * BLOCK_BYTES };
            if more.len() < step || rows.take(100).count() == 100 || start.len() >= limit {
                return Ok((start, more.len() < step));
            }
        }
    }

    /// The rows after the first `skipped` bytes of the text.
    pub fn blocks(&self, syntax: Syntax, skipped: usize) -> Result<Blocks> {
        let mut text = self.text()?;
        let line = 1 + lines_in(&self.read(&mut text, skipped)?);
        Ok(Blocks {
            file: self.clone(),
            text: Some(text),
            syntax,
            framing: Framing::new(syntax),
            line,
            block_bytes: START_BYTES,
        })
    }

    /// The line and file of the byte at `offset` in `block`, for a message.
    pub fn place(&self, block: &Block, offset: usize) -> String {
        format!("line {} of {}", block.first_line + lines_in(&block.text[..offset]), quoted(&self.data.name))
    }

    fn bytes(&self) -> Result<Box<dyn Read + Send>> {
        self.compression.convert_read(self.data.open().map_err(|error| self.unreadable(error))?)
    }

    fn text(&self) -> Result<Box<dyn Read + Send>> {
        let mut bytes = self.bytes()?;
        if self.encoding != UTF_8 {
            return Ok(Box::new(
                DecodeReaderBytesBuilder::new().encoding(Some(self.encoding)).strip_bom(true).build(bytes),
            ));
        }
        let start = Some(self.read(&mut bytes, BYTE_ORDER_MARK.len())?).filter(|start| start != BYTE_ORDER_MARK);
        Ok(Box::new(std::io::Cursor::new(start.unwrap_or_default()).chain(bytes)))
    }

    fn read(&self, reader: &mut dyn Read, count: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(count);
        reader.take(count as u64).read_to_end(&mut bytes).map_err(|error| self.unreadable(error))?;
        Ok(bytes)
    }

    fn unreadable(&self, error: std::io::Error) -> DataFusionError {
        exec_datafusion_err!("cannot read {}: {error}", quoted(&self.data.name))
    }
}

fn lines_in(text: &[u8]) -> usize {
    let count = |end| memchr::memchr_iter(end, text).count();
    Some(count(b'\n')).filter(|&lines| lines > 0).unwrap_or_else(|| count(b'\r'))
}

/// Complete rows in UTF-8, usually about `BLOCK_BYTES` of them.
pub struct Block {
    pub text: Vec<u8>,
    first_line: usize,
}

/// Reads a file block by block.
pub struct Blocks {
    file: TextFile,
    /// `None` once the file has ended.
    text: Option<Box<dyn Read + Send>>,
    syntax: Syntax,
    framing: Framing,
    line: usize,
    /// How much to read next. The first block is small, as a sample needs no more.
    block_bytes: usize,
}

/// The error for a CSV file whose quotes do not pair up. One with tabs is then read again, without quoting.
#[derive(Debug)]
pub struct UnpairedQuote(String);

impl std::error::Error for UnpairedQuote {}

impl std::fmt::Display for UnpairedQuote {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} opens a quote that is never closed. If quotes are ordinary text, set 'format.quote' ''", self.0)
    }
}

impl Blocks {
    pub fn next(&mut self) -> Result<Option<Block>> {
        while let Some(text) = &mut self.text {
            let limit = std::mem::replace(&mut self.block_bytes, BLOCK_BYTES);
            // After an error, no later call may take the broken row for the file's last.
            let read = self.framing.read(text, limit).inspect_err(|_| self.text = None);
            let rows = match read.map_err(|error| self.file.unreadable(error))? {
                None => {
                    self.text = None;
                    self.framing.finish()
                }
                rows => rows.filter(|_| !self.framing.is_overlong()),
            };
            let unpaired = |place| Err(DataFusionError::External(Box::new(UnpairedQuote(place))));
            let block = match (rows, self.syntax) {
                (Some(text), _) => Block { text, first_line: self.line },
                (None, Syntax::Csv(_)) => {
                    return unpaired(format!("line {} of {}", self.line, quoted(&self.file.data.name)));
                }
                (None, _) => {
                    let name = quoted(&self.file.data.name);
                    return exec_err!(
                        "{name} is cut off: an array or an object is still open after line {}",
                        self.line
                    );
                }
            };
            // Within one row, the parser drops such quotes, as DataFusion's does. With tabs, they are meant as text.
            let is_bare = matches!(self.syntax, Syntax::Csv(dialect) if dialect.may_have_bare_quotes());
            if let Some(quote) = self.framing.stray_quote().filter(|quote| quote.spans_rows || is_bare) {
                return unpaired(self.file.place(&block, quote.offset.min(block.text.len())));
            }
            if !block.text.is_empty() {
                self.line += lines_in(&block.text);
                return Ok(Some(block));
            }
        }
        Ok(None)
    }
}
