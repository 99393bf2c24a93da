//! Decides how the CSV or JSON files of one table are read: their encoding, layout and column types.
//!
//! For each file, the encoding and the layout are detected from its start, and an `InferencePass` then collects
//! `TypeEvidence` from its rows. The evidence of all files together gives one `ColumnReader` for each column. The
//! result also says whether DataFusion's own reader would find the same rows, and with which options.

use std::sync::Weak;

use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{DataFusionError, Result, plan_err};
use encoding_rs::UTF_8;

use super::columns::column_reader::{ColumnReader, FileConventions};
use super::columns::evidence::InferenceRules;
use super::formats::csv_layout::CsvLayout;
use super::formats::csv_rows::CsvObserver;
use super::formats::inference_pass::InferencePass;
use super::formats::json_decoding::has_far_escapes;
use super::formats::json_rows::{JsonObserver, json_syntax};
use super::given_options::{Advice, GivenOptions, quoted};
use super::text::dialect::{Dialect, NO_QUOTE, Spacing};
use super::text::framing::Syntax;
use super::text::text_file::{BYTE_ORDER_MARK, TextFile, UnpairedQuote};
use super::text_scan::{Layout, TextSource};

/// Where the columns that are known beforehand come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SchemaOrigin {
    /// The user declared them, if there are any.
    Statement,
    /// They were inferred before the files changed.
    EarlierFiles,
}

/// The input of an inspection. `run` blocks while it reads the files.
pub struct Inspection {
    pub files: Vec<TextFile>,
    /// Empty unless the columns are known.
    pub declared: Fields,
    pub origin: SchemaOrigin,
    pub given: GivenOptions,
    pub advice: Advice,
    pub threads: usize,
    /// The inspection is cancelled once the last strong reference is dropped.
    pub wanted: Weak<()>,
}

/// The result of an inspection.
pub struct Inspected {
    pub source: TextSource,
    /// The number of columns without those at the end that have neither a name nor a value.
    pub columns: usize,
    /// The options with which DataFusion's reader finds the same rows, if it can.
    pub stock_options: Option<Vec<(&'static str, String)>>,
}

impl Inspected {
    /// Whether a sample with this result is enough: DataFusion's reader gets it right, and each column has a type.
    pub fn is_conclusive(&self) -> bool {
        let is_settled = |reader: &ColumnReader| {
            reader.is_plain && reader.ambiguity.is_none() && !reader.field.data_type().is_null()
        };
        // DataFusion's reader would let a bare quote further down swallow the rows after it.
        let has_known_quotes =
            |(_, layout): &(_, Layout)| !matches!(layout, Layout::Csv(csv) if csv.dialect.may_have_bare_quotes());
        self.stock_options.is_some()
            && self.source.readers.iter().all(is_settled)
            && self.source.files.iter().all(has_known_quotes)
    }
}

impl Inspection {
    /// Returns `None` if the files are empty, or have other columns than those declared.
    pub fn run(mut self) -> Result<Option<Inspected>> {
        self.files.iter_mut().try_for_each(|file| file.detect_encoding(self.given.encoding, &self.advice))?;
        let (rules, limit) = (InferenceRules::new(self.given.clone())?, self.given.csv.schema_infer_max_rec);
        let inspected = match self.advice.file_type {
            "CSV" => self.csv(&rules, limit, self.given.text_columns.is_empty())?,
            _ => self.json(&rules, limit)?,
        };
        let Some(inspected) = inspected else { return Ok(None) };
        let has_column = |name: &&String| {
            inspected.source.readers.iter().any(|reader| reader.field.name().eq_ignore_ascii_case(name))
        };
        match self.given.text_columns.iter().find(|name| !has_column(name)) {
            Some(name) => {
                plan_err!("format.text_columns names {name}, but {} has no such column", quoted(&self.advice.location))
            }
            None => Ok(Some(inspected)),
        }
    }

    fn is_declared_by_user(&self) -> bool {
        !self.declared.is_empty() && self.origin == SchemaOrigin::Statement
    }

    fn inference_pass(&self, row_limit: Option<usize>) -> InferencePass<'_> {
        let (is_encoding_given, wanted) = (self.given.encoding.is_some(), self.wanted.clone());
        InferencePass { advice: &self.advice, is_encoding_given, row_limit, threads: self.threads, wanted }
    }

    /// Looks at up to `limit` rows of each file. With `expects_totals`, rows such as `Total,5` are left out on trial.
    fn csv(&self, rules: &InferenceRules, limit: Option<usize>, expects_totals: bool) -> Result<Option<Inspected>> {
        let (mut observer, mut files) = (None, Vec::<(TextFile, Layout)>::new());
        for mut file in self.files.iter().cloned() {
            let (before, mut dialect) = (observer.clone(), Dialect::new(&self.given.csv));
            loop {
                let (start, is_whole) = file.start()?;
                let position = file.standard_names().iter().position(|name| ["start", "pos"].contains(name));
                let Some(layout) = CsvLayout::of((&start, is_whole), dialect, position, rules, &self.declared_names())
                else {
                    // If the file has text but not one complete row, reading a block raises the error that says why.
                    file.blocks(Syntax::Csv(dialect), 0)?.next()?;
                    break;
                };
                let known = observer.get_or_insert_with(|| CsvObserver::new(rules, layout.clone(), expects_totals));
                if !self.has_same_columns(&file, &layout, files.first().map(|(first, _)| first), &known.layout)? {
                    return Ok(None);
                }
                known.layout = CsvLayout { names: std::mem::take(&mut known.layout.names), ..layout.clone() };
                let may_unquote = layout.dialect.may_have_bare_quotes();
                let layout = Layout::Csv(layout);
                match self.inference_pass(limit).run(&mut file, |file| layout.blocks(file), known) {
                    // A bare quote beyond the first rows.
                    Err(DataFusionError::External(error)) if may_unquote && error.is::<UnpairedQuote>() => {
                        (observer, dialect.quote) = (before.clone(), NO_QUOTE);
                    }
                    outcome => {
                        outcome?;
                        files.push((file, layout));
                        break;
                    }
                }
            }
        }
        let Some(observer) = observer else { return Ok(None) };
        let CsvLayout { dialect, has_header, names, named, is_genomic, .. } = &observer.layout;
        let conventions =
            FileConventions::new(&observer.columns, rules, &self.advice, dialect.delimiter, dialect.is_padded);
        let read = |(position, (name, evidence)): (usize, (&String, _))| match self.declared.get(position) {
            None if limit == Some(0) => conventions.text(name),
            None if *is_genomic => conventions.literal(name, evidence, position == 0),
            declared => {
                conventions.read(declared.map_or(name, |field| field.name()), evidence, declared.map(AsRef::as_ref))
            }
        };
        let readers: Vec<ColumnReader> = names.iter().zip(&observer.columns).enumerate().map(read).collect();
        let has_totals = observer.has_totals;
        let has_quantities =
            |reader: &ColumnReader| reader.field.data_type().is_numeric() || reader.field.data_type().is_temporal();
        if has_totals && !has_quantities(&readers[0]) {
            // The first column is not numbers or dates, so the `Total` rows are data and count towards the types.
            return self.csv(rules, limit, false);
        }
        for (_, layout) in &mut files {
            if let Layout::Csv(layout) = layout {
                layout.has_totals = has_totals;
            }
        }

        let filled = readers.iter().rposition(|reader| !reader.field.data_type().is_null()).map_or(0, |last| last + 1);
        let is_plain = |(_, layout): &(_, Layout)| match layout {
            Layout::Csv(csv) => {
                !csv.has_title
                    && (Dialect { has_quoting: dialect.has_quoting, ..csv.dialect }, csv.has_header)
                        == (*dialect, *has_header)
            }
            Layout::Json(_) => false,
        };
        let is_ragged =
            observer.has_empty_rows || observer.has_ragged_rows || has_totals || dialect.spacing != Spacing::One;
        let stock_options =
            stock_options(&files).filter(|_| files.iter().all(is_plain) && !is_ragged).map(|mut options| {
                options.extend([
                    ("format.delimiter", dialect.delimiter.to_string()),
                    ("format.has_header", has_header.to_string()),
                    ("format.quote", dialect.quote.to_string()),
                ]);
                options.extend(dialect.comment.map(|comment| ("format.comment", comment.to_string())));
                options.extend(observer.has_line_breaks.then(|| ("format.newlines_in_values", "true".to_owned())));
                options
            });
        let source = TextSource { files, readers, raw_fields: Vec::new(), given: self.given.clone() };
        Ok(Some(Inspected { source, columns: filled.max(*named).max(self.declared.len()), stock_options }))
    }

    fn declared_names(&self) -> Vec<&str> {
        self.declared.iter().map(|field| field.name().as_str()).collect()
    }

    /// Whether `file` has the columns of its table, which has the `known` layout of its `first` file. Where the user
    /// has not declared them, a difference is an error.
    fn has_same_columns(
        &self,
        file: &TextFile,
        layout: &CsvLayout,
        first: Option<&TextFile>,
        known: &CsvLayout,
    ) -> Result<bool> {
        let (name, names, declared) = (quoted(&file.data.name), layout.names.join(", "), self.declared_names());
        if layout.is_header_ambiguous {
            return plan_err!(
                "the first row of {name} is ambiguous: {names:.80} can be a header or data.\nSet format.has_header to 'true' or 'false': {}",
                self.advice.statement("has_header", "true")
            );
        }
        if let Some(first) = first.filter(|_| declared.is_empty() && lower(&layout.names) != lower(&known.names)) {
            return plan_err!(
                "the files of one table need the same columns in the same order, but {} has {:.100}, and {name} has {names:.100}",
                quoted(&first.data.name),
                known.names.join(", ")
            );
        }
        let is_alike = declared.is_empty()
            || (layout.names.len() == known.names.len()
                && (layout.named..=layout.names.len()).contains(&declared.len()));
        if self.origin == SchemaOrigin::EarlierFiles && (!is_alike || has_moved_columns(layout, &declared)) {
            return plan_err!(
                "{name} now has the columns {names:.100}, but its table was made with {:.100}; make the table again",
                declared.join(", ")
            );
        }
        Ok(is_alike)
    }

    /// Whether Arrow may misread an escape in `file`, whose rows have not all been parsed.
    fn may_have_far_escapes(&self, file: &TextFile, layout: &Layout) -> Result<bool> {
        let may_have_text =
            |field: &FieldRef| !field.data_type().is_primitive() && *field.data_type() != DataType::Boolean;
        if !self.declared.is_empty() && !self.declared.iter().any(may_have_text) {
            return Ok(false);
        } else if file.data.is_remote() {
            return Ok(true);
        }
        let mut blocks = layout.blocks(file)?;
        while let Some(block) = blocks.next()? {
            if has_far_escapes(&block.text) || self.wanted.strong_count() == 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn json(&self, rules: &InferenceRules, limit: Option<usize>) -> Result<Option<Inspected>> {
        let (mut observer, mut files) = (JsonObserver::new(rules, &self.declared), Vec::new());
        for mut file in self.files.iter().cloned() {
            let layout = Layout::Json(json_syntax(&file.start()?.0));
            let is_parsed = !self.is_declared_by_user() || self.given.has_value_formats();
            if is_parsed {
                self.inference_pass(limit).run(&mut file, |file| layout.blocks(file), &mut observer)?;
            }
            if !is_parsed || limit.is_some() {
                observer.has_far_escapes = observer.has_far_escapes || self.may_have_far_escapes(&file, &layout)?;
            }
            files.push((file, layout));
        }
        let has_byte_order_mark =
            |(file, _): &(TextFile, _)| file.first_bytes(3).is_ok_and(|start| start == BYTE_ORDER_MARK);
        let has_lines = files.iter().all(|(_, layout)| matches!(layout, Layout::Json(Syntax::JsonLines)));
        let stock_options = stock_options(&files)
            .filter(|_| has_lines && !observer.has_far_escapes && !files.iter().any(has_byte_order_mark))
            .map(|mut options| {
                options.push(("format.newline_delimited", "true".to_owned()));
                options
            });
        let is_stock = |name: &str| !name.contains(".jsonl") && !name.contains(".ndjson") && name.contains(".json");
        let keeps_stock_schema = has_lines && files.iter().all(|(file, _)| is_stock(&file.data.name));
        let conventions = FileConventions::new(&observer.evidence(), rules, &self.advice, b',', false);
        let readers = match self.declared.is_empty() {
            true => observer.readers(&conventions, keeps_stock_schema),
            false => self.declared.iter().map(|field| observer.declared_reader(&conventions, field)).collect(),
        };
        let raw_fields: Vec<Field> = readers.iter().map(|reader| observer.raw_field(reader)).collect();
        let (columns, source) = (readers.len(), TextSource { files, readers, raw_fields, given: self.given.clone() });
        Ok((columns > 0 && !self.files.is_empty()).then_some(Inspected { source, columns, stock_options }))
    }
}

/// Whether the header has one of the `known` names in the place of another.
fn has_moved_columns(layout: &CsvLayout, known: &[&str]) -> bool {
    let is_known = |name: &String| known.iter().any(|expected| expected.eq_ignore_ascii_case(name));
    layout.names.iter().zip(known).any(|(name, expected)| !expected.eq_ignore_ascii_case(name) && is_known(name))
}

fn lower(names: &[String]) -> Vec<String> {
    names.iter().map(|name| name.to_lowercase()).collect()
}

/// The compression option for DataFusion's reader; `None` unless all `files` are UTF-8 and compressed alike.
fn stock_options(files: &[(TextFile, Layout)]) -> Option<Vec<(&'static str, String)>> {
    let compression = files.first()?.0.compression;
    let are_alike = files.iter().all(|(file, _)| file.encoding == UTF_8 && file.compression == compression);
    are_alike.then(|| vec![("format.compression", compression.get_variant().to_string())])
}
