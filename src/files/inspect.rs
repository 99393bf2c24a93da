//! Settles how a set of text files is read.

use std::sync::Weak;

use arrow::datatypes::{Field, Fields};
use datafusion::common::{Result, plan_err};
use encoding_rs::UTF_8;

use super::columns::evidence::Rules;
use super::columns::reading::{Habits, Reading};
use super::formats::csv_layout::CsvLayout;
use super::formats::csv_rows::CsvFindings;
use super::formats::json_rows::{JsonFindings, json_syntax};
use super::formats::survey::Survey;
use super::given::{Advice, Given, quoted};
use super::text::dialect::Dialect;
use super::text::framing::Syntax;
use super::text::text_file::{BYTE_ORDER_MARK, TextFile};
use super::text_table::{Layout, Texts};

/// With declared types, so many rows tell whether DataFusion can read the files as they are.
const DECLARED_ROWS: usize = 10_000;

/// Where the columns that are known beforehand come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SchemaOrigin {
    Statement,
    /// They were found before the files changed.
    EarlierFiles,
}

pub struct Inspection {
    pub files: Vec<TextFile>,
    /// Empty unless the columns are known.
    pub declared: Fields,
    pub origin: SchemaOrigin,
    pub given: Given,
    pub advice: Advice,
    pub threads: usize,
    pub wanted: Weak<()>,
}

pub struct Inspected {
    pub texts: Texts,
    /// The number of columns without those at the end that have neither a name nor a value.
    pub columns: usize,
    /// The options with which DataFusion's reader finds the same rows, if it can.
    pub stock_options: Option<Vec<(&'static str, String)>>,
}

impl Inspected {
    pub fn is_plain(&self) -> bool {
        self.stock_options.is_some() && self.texts.readings.iter().all(|own| own.is_plain && own.ambiguity.is_none())
    }
}

impl Inspection {
    /// `None` if the files are empty, or have other columns than those declared.
    pub fn run(mut self) -> Result<Option<Inspected>> {
        self.files.iter_mut().try_for_each(|file| file.settle_encoding(self.given.encoding, &self.advice))?;
        let (rules, limit) = (Rules::new(self.given.clone())?, self.given.csv.schema_infer_max_rec);
        let inspect = |limit| {
            if self.advice.file_type == "CSV" {
                self.csv(&rules, limit, self.given.text_columns.is_empty())
            } else {
                self.json(&rules, limit)
            }
        };
        let glance =
            (self.is_declared_by_user() && limit.is_none()).then(|| inspect(Some(DECLARED_ROWS))).transpose()?;
        let Some(inspected) =
            glance.filter(|own| own.as_ref().is_none_or(Inspected::is_plain)).map_or_else(|| inspect(limit), Ok)?
        else {
            return Ok(None);
        };
        let has_column =
            |name: &&String| inspected.texts.readings.iter().any(|own| own.field.name().eq_ignore_ascii_case(name));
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

    fn survey(&self, row_limit: Option<usize>) -> Survey<'_> {
        let (is_encoding_given, wanted) = (self.given.encoding.is_some(), self.wanted.clone());
        Survey { advice: &self.advice, is_encoding_given, row_limit, threads: self.threads, wanted }
    }

    fn csv(&self, rules: &Rules, limit: Option<usize>, expects_totals: bool) -> Result<Option<Inspected>> {
        let (mut findings, mut files) = (None, Vec::<(TextFile, Layout)>::new());
        let declared_names = Vec::from_iter(self.declared.iter().map(|field| field.name().as_str()));
        for mut file in self.files.iter().cloned() {
            let (start, is_whole) = file.start()?;
            let Some(layout) = CsvLayout::of(&start, is_whole, rules, &declared_names) else {
                // The survey says what is wrong with a file that has text, but not one complete row.
                file.blocks(Syntax::Csv(Dialect::new(&self.given.csv)), 0)?.next()?;
                continue;
            };
            if layout.is_header_in_doubt {
                return plan_err!(
                    "the first row of {} is ambiguous: {:.80} can be a header or data.\nSet format.has_header to 'true' or 'false': {}",
                    quoted(&file.name),
                    layout.names.join(", "),
                    self.advice.statement("has_header", "true")
                );
            }
            let findings = findings.get_or_insert_with(|| CsvFindings::new(rules, layout.clone(), expects_totals));
            let is_alike = match self.declared.len() {
                0 if lower(&layout.names) == lower(&findings.layout.names) => true,
                0 => {
                    let describe = |file: &TextFile, own: &CsvLayout| {
                        format!("{} has {:.100}", quoted(&file.name), own.names.join(", "))
                    };
                    let (first, other) = (describe(&files[0].0, &findings.layout), describe(&file, &layout));
                    return plan_err!(
                        "the files of one table need the same columns in the same order, but {first}, and {other}"
                    );
                }
                declared => {
                    layout.names.len() == findings.columns.len()
                        && (layout.named..=layout.names.len()).contains(&declared)
                }
            };
            if self.origin == SchemaOrigin::EarlierFiles && (!is_alike || has_moved_columns(&layout, &declared_names)) {
                return plan_err!(
                    "{} now has the columns {:.100}, but its table was made with {:.100}; make the table again",
                    quoted(&file.name),
                    layout.names.join(", "),
                    declared_names.join(", ")
                );
            }
            if !is_alike {
                return Ok(None);
            }
            findings.layout = CsvLayout { names: std::mem::take(&mut findings.layout.names), ..layout.clone() };
            let layout = Layout::Csv(layout);
            self.survey(limit).run(&mut file, |file| layout.blocks(file), findings)?;
            files.push((file, layout));
        }
        let Some(findings) = findings else { return Ok(None) };
        let CsvLayout { dialect, has_header, names, named, .. } = &findings.layout;
        let habits = Habits::new(&findings.columns, rules, &self.advice, dialect.delimiter, dialect.is_padded);
        let read = |(position, (name, evidence)): (usize, (&String, _))| match self.declared.get(position) {
            None if limit == Some(0) => habits.text(name),
            declared => habits.read(declared.map_or(name, |field| field.name()), evidence, declared.map(AsRef::as_ref)),
        };
        let readings: Vec<Reading> = names.iter().zip(&findings.columns).enumerate().map(read).collect();
        let has_totals = findings.has_totals;
        let has_quantities = |own: &Reading| own.field.data_type().is_numeric() || own.field.data_type().is_temporal();
        if has_totals && !has_quantities(&readings[0]) {
            // The rows that were left out are data after all, and have a say in the types.
            return self.csv(rules, limit, false);
        }
        for (_, layout) in &mut files {
            if let Layout::Csv(layout) = layout {
                layout.has_totals = has_totals;
            }
        }

        let filled = readings.iter().rposition(|own| !own.field.data_type().is_null()).map_or(0, |last| last + 1);
        let is_plain = |(_, layout): &(_, Layout)| matches!(layout, Layout::Csv(own) if !own.has_title && (own.dialect, own.has_header) == (*dialect, *has_header));
        let is_ragged = findings.has_empty_rows || findings.has_loose_ends || has_totals;
        let stock_options =
            stock_options(&files).filter(|_| files.iter().all(is_plain) && !is_ragged).map(|mut options| {
                options.extend([
                    ("format.delimiter", dialect.delimiter.to_string()),
                    ("format.has_header", has_header.to_string()),
                ]);
                options.extend(findings.has_line_breaks.then(|| ("format.newlines_in_values", "true".to_owned())));
                options
            });
        let texts = Texts { files, readings, raw_fields: Vec::new(), given: self.given.clone() };
        Ok(Some(Inspected { texts, columns: filled.max(*named).max(self.declared.len()), stock_options }))
    }

    fn json(&self, rules: &Rules, limit: Option<usize>) -> Result<Option<Inspected>> {
        let (mut findings, mut files) = (JsonFindings::new(rules, &self.declared), Vec::new());
        for mut file in self.files.iter().cloned() {
            let layout = Layout::Json(json_syntax(&file.start()?.0));
            if !self.is_declared_by_user() || self.given.has_spellings() {
                self.survey(limit).run(&mut file, |file| layout.blocks(file), &mut findings)?;
            }
            files.push((file, layout));
        }
        let has_mark = |(file, _): &(TextFile, _)| file.first_bytes(3).is_ok_and(|start| start == BYTE_ORDER_MARK);
        let has_lines = files.iter().all(|(_, layout)| matches!(layout, Layout::Json(Syntax::JsonLines)));
        let stock_options =
            stock_options(&files).filter(|_| has_lines && !files.iter().any(has_mark)).map(|mut options| {
                options.push(("format.newline_delimited", "true".to_owned()));
                options
            });
        let is_stock = |name: &str| !name.contains(".jsonl") && !name.contains(".ndjson") && name.contains(".json");
        let keeps_stock_schema = has_lines && files.iter().all(|(file, _)| is_stock(&file.name));
        let habits = Habits::new(&findings.evidence(), rules, &self.advice, b',', false);
        let readings = match self.declared.is_empty() {
            true => findings.readings(&habits, keeps_stock_schema),
            false => self.declared.iter().map(|field| findings.declared_reading(&habits, field)).collect(),
        };
        let raw_fields: Vec<Field> = readings.iter().map(|reading| findings.raw_field(reading)).collect();
        let (columns, texts) = (readings.len(), Texts { files, readings, raw_fields, given: self.given.clone() });
        Ok((columns > 0).then_some(Inspected { texts, columns, stock_options }))
    }
}

/// Whether the header has one of the `known` names in the place of another.
fn has_moved_columns(layout: &CsvLayout, known: &[&str]) -> bool {
    let is_known = |name: &String| known.iter().any(|own| own.eq_ignore_ascii_case(name));
    layout.names.iter().zip(known).any(|(name, own)| !own.eq_ignore_ascii_case(name) && is_known(name))
}

fn lower(names: &[String]) -> Vec<String> {
    names.iter().map(|name| name.to_lowercase()).collect()
}

/// `None` unless all `files` are UTF-8, and compressed alike.
fn stock_options(files: &[(TextFile, Layout)]) -> Option<Vec<(&'static str, String)>> {
    let compression = files.first()?.0.compression;
    let are_alike = files.iter().all(|(file, _)| file.encoding == UTF_8 && file.compression == compression);
    are_alike.then(|| vec![("format.compression", compression.get_variant().to_string())])
}
