//! Narrows down, value by value, what a column can hold.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use datafusion::common::{Result, plan_datafusion_err};
use regex::Regex;

use super::dates::{DateFormat, Dates, is_date};
use super::numerals::{Numerals, is_number};
use super::times::{fixed_time_pattern, time_of, time_pattern};
use crate::files::given::Given;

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
/// So many values tell whether a column of text is mostly numbers or dates.
const SAMPLE: usize = 200;

pub fn is_placeholder(value: &str) -> bool {
    PLACEHOLDERS.iter().any(|placeholder| placeholder.eq_ignore_ascii_case(value))
}

fn is_boolean(value: &str) -> bool {
    value.eq_ignore_ascii_case("true") || value.eq_ignore_ascii_case("false")
}

/// What all columns of a file are judged by.
#[derive(Debug)]
pub struct Rules {
    pub given: Given,
    pub formats: Vec<DateFormat>,
}

impl Rules {
    pub fn new(given: Given) -> Result<Self> {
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

    /// Whether alphabetical order is not what a person would expect for it.
    fn looks_typed(&self, value: &str) -> bool {
        static DRESSED: LazyLock<[Regex; 2]> = LazyLock::new(|| {
            let currency = "(?:[$€£¥₹] ?|[A-Z]{3} )";
            let amount = format!("^[-(]?{currency}?(.*?[0-9])(?:[-)%]| ?[$€£¥%]| [a-zA-Zµ°/]{{1,4}})?$");
            let dates = [
                "^[0-9]{1,2}[-/.](?:[0-9]{1,2}[-/.][0-9]{2}|[0-9]{4}$)",
                "^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:.]+ [A-Z]{2,5}$",
                "^(?:[A-Za-z]{3},? )?(?:[0-9]{1,2}(?:st|nd|rd|th)?[-. ]*)?(?i-u:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-. ,]*[0-9]",
            ];
            [&amount, &dates.join("|")].map(|own| Regex::new(own).expect("it is valid"))
        });
        let is_amount = || DRESSED[0].captures(value).is_some_and(|parts| is_number(&parts[1]));
        value.len() <= 64
            && value.contains(|own: char| own.is_ascii_digit())
            && (self.is_typed(value) || is_amount() || DRESSED[1].is_match(value))
    }
}

/// A value, and where it stands.
#[derive(Debug, Clone)]
pub struct Sighting {
    pub value: String,
    pub place: String,
}

#[derive(Debug, Clone)]
pub struct Evidence {
    /// Each is there while all values allow it.
    pub numerals: Option<Numerals>,
    pub dates: Option<Dates>,
    pub may_be_boolean: bool,
    pub may_be_time: bool,
    /// Whether a time has AM or PM.
    pub has_half_days: bool,
    /// The values that were looked at and are not missing, and of the first of them, those that are no plain text.
    pub seen: usize,
    typed: usize,
    /// That of all values, if they have one.
    pub width: Option<usize>,
    pub placeholders: BTreeSet<String>,
    pub is_padded: bool,
    /// The first value that is more than digits, and the one that made the column text.
    pub example: Option<Sighting>,
    pub odd: Option<Sighting>,
}

impl Evidence {
    pub fn new(rules: &Rules) -> Self {
        Self {
            numerals: Some(Numerals::new(rules.given.decimal_separator)),
            dates: Some(Dates::default()),
            may_be_boolean: true,
            may_be_time: true,
            has_half_days: false,
            seen: 0,
            typed: 0,
            width: None,
            placeholders: BTreeSet::new(),
            is_padded: false,
            example: None,
            odd: None,
        }
    }

    pub fn observe(&mut self, raw: &str, rules: &Rules, place: impl Fn() -> String) {
        let value = raw.trim();
        if (self.odd.is_some() && self.seen >= SAMPLE) || rules.given.is_null(value) {
            return;
        }
        self.is_padded |= value.len() < raw.len();
        if is_placeholder(value) {
            self.placeholders.extend((!self.placeholders.contains(value)).then(|| value.to_owned()));
            return;
        }
        self.width = Some(value.len()).filter(|&width| self.seen == 0 || self.width == Some(width));
        self.seen += 1;
        if self.odd.is_none() {
            self.numerals.take_if(|numerals| !numerals.observe(value));
            self.dates.take_if(|dates| !dates.observe(value, &rules.formats));
            self.may_be_boolean = self.may_be_boolean && is_boolean(value);
            self.may_be_time = self.may_be_time && time_of(value).is_some();
            self.has_half_days |= value.ends_with(['m', 'M']);
            let sighting = || Some(Sighting { value: value.chars().take(60).collect(), place: place() });
            if self.candidates() == 0 {
                self.odd = sighting();
            } else if self.example.is_none() && !value.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit())
            {
                self.example = sighting();
            }
        }
        if self.seen <= SAMPLE {
            self.typed += usize::from(if self.odd.is_none() { !self.may_be_boolean } else { rules.looks_typed(value) });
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

    /// The width of times that are in order as text.
    pub fn fixed_time(&self) -> Option<usize> {
        self.width.filter(|_| !self.has_half_days)
    }

    /// Values that would tell nothing new, as alternatives of a regular expression; `None` if that is any value.
    pub fn patterns(&self) -> Option<Vec<String>> {
        let values = match (&self.numerals, &self.dates) {
            _ if self.seen < SAMPLE || self.candidates() > 1 => None,
            _ if self.odd.is_some() => return None,
            (Some(numerals), _) => numerals.pattern(self.width),
            (_, Some(dates)) => dates.pattern(),
            _ if self.may_be_boolean => Some("(?i-u:true|false)".to_owned()),
            _ => self.fixed_time().map_or_else(|| Some(time_pattern(9)), fixed_time_pattern),
        };
        let patterns = values.into_iter().chain(self.placeholders.iter().map(|placeholder| regex::escape(placeholder)));
        Some(patterns.map(|own| if self.is_padded { format!(" *(?:{own}) *") } else { own }).collect())
    }
}
