//! Narrows down, value by value, which types a column can have.
//!
//! This is candidate elimination: each type is possible until a value rules it out, and text is what remains.
//!
//! ```text
//! value    still possible
//!          number, date, time, boolean
//! 12       number
//! N/A      number      a placeholder for a missing value rules out nothing
//! 1.5      number      with a fraction
//! soon     none        the column is text, and `soon` is kept for error messages
//! ```

use std::collections::BTreeSet;
use std::sync::LazyLock;

use datafusion::common::{Result, plan_datafusion_err};
use regex::Regex;

use super::dates::{DateEvidence, DateFormat, is_date};
use super::numerals::{NumberEvidence, is_number};
use super::times::{fixed_time_pattern, time_of, time_pattern};
use crate::files::given_options::GivenOptions;

/// These stand for a missing value in any column but one of text, in any letter case.
const PLACEHOLDERS: [&str; 22] = [
    "",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "<na>",
    "nan",
    "nat",
    "null",
    "(null)",
    "none",
    "nil",
    "missing",
    r"\n",
    "-",
    "--",
    "\u{2013}",
    "\u{2014}",
    "?",
    ".",
    "0000-00-00",
    "0000-00-00 00:00:00",
];
/// This many values tell whether a text column is mostly numbers or dates. No value is skipped before they are seen.
const SAMPLE: usize = 200;

pub fn is_placeholder(value: &str) -> bool {
    PLACEHOLDERS.iter().any(|placeholder| placeholder.eq_ignore_ascii_case(value))
}

fn is_boolean(value: &str) -> bool {
    value.eq_ignore_ascii_case("true") || value.eq_ignore_ascii_case("false")
}

/// What inference needs for every column: the user's options, and the date formats to try.
#[derive(Debug)]
pub struct InferenceRules {
    pub given: GivenOptions,
    pub formats: Vec<DateFormat>,
}

impl InferenceRules {
    pub fn new(given: GivenOptions) -> Result<Self> {
        let format = |text: &String| {
            DateFormat::new(text, None)
                .ok_or_else(|| plan_datafusion_err!("'{text}' is not a format for dates, such as '%d/%m/%Y'"))
        };
        Ok(Self { formats: DateFormat::all(given.date_formats().map(format).collect::<Result<_>>()?), given })
    }

    /// Whether `value` on its own is anything but text.
    pub fn is_typed(&self, value: &str) -> bool {
        is_number(value) || is_boolean(value) || time_of(value).is_some() || is_date(value, &self.formats)
    }

    /// Whether `value` is a quantity to a person, who would not expect alphabetical order: also `$9`, `5 kg` or
    /// `Jan-2024`.
    fn looks_typed(&self, value: &str) -> bool {
        static DECORATED: LazyLock<[Regex; 2]> = LazyLock::new(|| {
            let currency = "(?:[$€£¥₹] ?|[A-Z]{3} )";
            let amount = format!("^[-(]?{currency}?(.*?[0-9])(?:[-)%]| ?[$€£¥%]| [a-zA-Zµ°/]{{1,4}})?$");
            let dates = [
                "^[0-9]{1,2}[-/.](?:[0-9]{1,2}[-/.][0-9]{2}|[0-9]{4}$)",
                "^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:.]+ [A-Z]{2,5}$",
                "^(?:[A-Za-z]{3},? )?(?:[0-9]{1,2}(?:st|nd|rd|th)?[-. ]*)?(?i-u:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-. ,]*[0-9]",
            ];
            [&amount, &dates.join("|")].map(|pattern| Regex::new(pattern).expect("it is valid"))
        });
        let is_amount = || DECORATED[0].captures(value).is_some_and(|parts| is_number(&parts[1]));
        value.len() <= 64
            && value.contains(|c: char| c.is_ascii_digit())
            && (self.is_typed(value) || is_amount() || DECORATED[1].is_match(value))
    }
}

/// A value for an error message, with its line and file.
#[derive(Debug, Clone)]
pub struct ExampleValue {
    pub value: String,
    pub place: String,
}

/// What the values of one column have shown so far.
#[derive(Debug, Clone)]
pub struct TypeEvidence {
    /// `Some` while all values are numbers.
    pub numerals: Option<NumberEvidence>,
    /// `Some` while all values are dates or timestamps.
    pub dates: Option<DateEvidence>,
    pub may_be_boolean: bool,
    pub may_be_time: bool,
    /// Whether a time has AM or PM.
    pub has_am_pm: bool,
    /// The number of values that were looked at and are not missing.
    pub seen: usize,
    /// How many of the first `SAMPLE` values look like numbers, dates or times.
    typed: usize,
    /// The length in bytes of the values, if all have the same.
    pub width: Option<usize>,
    /// The placeholders for a missing value that occur, as they are written.
    pub placeholders: BTreeSet<String>,
    pub is_padded: bool,
    /// The first value that is more than digits, to show if the column is ambiguous.
    pub example: Option<ExampleValue>,
    /// The value that ruled out the last type but text.
    pub first_text: Option<ExampleValue>,
}

impl TypeEvidence {
    pub fn new(rules: &InferenceRules) -> Self {
        Self {
            numerals: Some(NumberEvidence::new(rules.given.decimal_separator)),
            dates: Some(DateEvidence::default()),
            may_be_boolean: true,
            may_be_time: true,
            has_am_pm: false,
            seen: 0,
            typed: 0,
            width: None,
            placeholders: BTreeSet::new(),
            is_padded: false,
            example: None,
            first_text: None,
        }
    }

    /// Takes in one value. `place` names its line, and is called only if the value is kept as an example.
    pub fn observe(&mut self, raw: &str, rules: &InferenceRules, place: impl Fn() -> String) {
        let value = raw.trim();
        if (self.first_text.is_some() && self.seen >= SAMPLE) || rules.given.is_null(value) {
            return;
        }
        self.is_padded |= value.len() < raw.len();
        if is_placeholder(value) {
            self.placeholders.extend((!self.placeholders.contains(value)).then(|| value.to_owned()));
            return;
        }
        self.width = Some(value.len()).filter(|&width| self.seen == 0 || self.width == Some(width));
        self.seen += 1;
        if self.first_text.is_none() {
            self.numerals.take_if(|numerals| !numerals.observe(value));
            self.dates.take_if(|dates| !dates.observe(value, &rules.formats));
            self.may_be_boolean = self.may_be_boolean && is_boolean(value);
            self.may_be_time = self.may_be_time && time_of(value).is_some();
            self.has_am_pm |= value.ends_with(['m', 'M']);
            let example = || Some(ExampleValue { value: value.chars().take(60).collect(), place: place() });
            if self.candidates() == 0 {
                self.first_text = example();
            } else if self.example.is_none() && !value.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit())
            {
                self.example = example();
            }
        }
        if self.seen <= SAMPLE {
            self.typed +=
                usize::from(if self.first_text.is_none() { !self.may_be_boolean } else { rules.looks_typed(value) });
        }
    }

    fn candidates(&self) -> usize {
        [self.numerals.is_some(), self.dates.is_some(), self.may_be_boolean, self.may_be_time]
            .map(usize::from)
            .iter()
            .sum()
    }

    pub fn is_mostly_typed(&self) -> bool {
        2 * self.typed > self.seen.min(SAMPLE)
    }

    /// The width of a column of times, if all have the same 24-hour form and so sort correctly as text.
    pub fn fixed_time(&self) -> Option<usize> {
        self.width.filter(|_| !self.has_am_pm)
    }

    /// Regular expressions for the values that would not change the evidence; `None` if no value would change it.
    pub fn patterns(&self) -> Option<Vec<String>> {
        let values = match (&self.numerals, &self.dates) {
            _ if self.seen < SAMPLE || self.candidates() > 1 => None,
            _ if self.first_text.is_some() => return None,
            (Some(numerals), _) => numerals.pattern(self.width),
            (_, Some(dates)) => dates.pattern(),
            _ if self.may_be_boolean => Some("(?i-u:true|false)".to_owned()),
            _ => self.fixed_time().map_or_else(|| Some(time_pattern(9)), fixed_time_pattern),
        };
        let patterns = values.into_iter().chain(self.placeholders.iter().map(|placeholder| regex::escape(placeholder)));
        Some(patterns.map(|pattern| if self.is_padded { format!(" *(?:{pattern}) *") } else { pattern }).collect())
    }
}
