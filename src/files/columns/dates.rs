//! Recognizes dates and timestamps in many formats, and finds the order of day, month and year in a column.
//!
//! Each order stays possible until a value rules it out. If several remain and give different dates, the column is
//! ambiguous, and `column_reader` decides what to do.
//!
//! ```text
//! value         day first     month first    year first
//! 01/02/2024    2024-02-01    2024-01-02     ruled out
//! 13/02/2024    2024-02-13    ruled out
//! ```

use std::borrow::Cow;

use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::{DataType, TimeUnit};
use chrono::format::{Item, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{Datelike, FixedOffset, NaiveDate, NaiveTime, Timelike, Utc, Weekday};

use super::times::{split_time, time_pattern};

/// Which part of a date in digits comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Day,
    Month,
    Year,
}

const ORDERS: [(Order, [&str; 3]); 5] = [
    (Order::Day, ["%d", "%m", "%Y"]),
    (Order::Month, ["%m", "%d", "%Y"]),
    (Order::Day, ["%d", "%m", "%y"]),
    (Order::Month, ["%m", "%d", "%y"]),
    (Order::Year, ["%y", "%m", "%d"]),
];
/// The formats that can be read in one way only. `%B` also takes a month's short name.
const UNAMBIGUOUS: [&str; 14] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d %B %Y",
    "%d %B, %Y",
    "%d. %B %Y",
    "%d-%B-%Y",
    "%d/%B/%Y",
    "%B %d, %Y",
    "%B %d %Y",
    "%B-%d-%Y",
    "%Y-%B-%d",
    "%d-%B-%y",
    "%d %B %y",
];
const MONTHS: &str = "(?i-u:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)";
/// The years that a timestamp in nanoseconds is sure to hold, and a pattern for most of them.
const NEAR_YEARS: std::ops::RangeInclusive<i32> = 1678..=2261;
const NEAR_YEAR: &str = "(?:1[7-9]|2[01])[0-9]{2}";
const DAY: &str = "(?:0[1-9]|[12][0-9]|3[01])";
const MONTH: &str = "(?:0[1-9]|1[0-2])";
const ZONE: &str = "(?:Z|[-+](?:0[0-9]|1[0-4]):?[0-5][0-9])?";

/// A `strftime` format for a date. A weekday before it and a time after it are accepted too.
#[derive(Debug, Clone)]
pub struct DateFormat {
    pub text: String,
    /// The order that it assumes; `None` if it is unambiguous or was given by the user.
    order: Option<Order>,
    items: Vec<Item<'static>>,
}

struct ParsedDate {
    date: NaiveDate,
    time: Option<NaiveTime>,
    offset: Option<FixedOffset>,
}

impl DateFormat {
    pub fn new(text: &str, order: Option<Order>) -> Option<Self> {
        Some(Self { text: text.to_owned(), order, items: StrftimeItems::new(text).parse_to_owned().ok()? })
    }

    /// The formats to try, in order. Any `given` ones come first, and replace those that assume an order.
    pub fn all(given: Vec<Self>) -> Vec<Self> {
        let in_digits = ORDERS.iter().filter(|_| given.is_empty()).flat_map(|(order, parts)| {
            ["/", ".", "-"].map(|separator| Self::new(&parts.join(separator), Some(*order)))
        });
        let others = Vec::from_iter(UNAMBIGUOUS.iter().map(|text| Self::new(text, None)).chain(in_digits).flatten());
        [given, others].concat()
    }

    fn parse(&self, value: &str) -> Option<ParsedDate> {
        if let Some((before, after)) = value.split_once("Sept").filter(|(_, after)| !after.starts_with("em")) {
            return self.parse(&format!("{before}Sep{after}"));
        }
        let weekday = value.split_once([',', ' ']).filter(|(first, _)| first.parse::<Weekday>().is_ok());
        let value = weekday.filter(|_| !self.text.to_lowercase().contains("%a")).map_or(value, |(_, rest)| rest.trim());
        let mut parsed = Parsed::new();
        let rest = parse_and_remainder(&mut parsed, value, self.items.iter()).ok()?;
        let date = parsed.to_naive_date().ok().filter(|date| date.year() >= 1000)?;
        // Otherwise a version such as 1.2.10 would pass for a date.
        let is_unpadded = self.order.is_some() && value.len() - rest.len() < 8 && !self.text.contains('/');
        if is_unpadded
            || (self.text.ends_with("%y") && !value[..value.len() - rest.len()].ends_with(two_digits(date).as_str()))
        {
            return None;
        }
        if rest.is_empty() {
            // A format may end with the hour. A time that is incomplete in any other way must not be dropped.
            let has_hour = parsed.hour_mod_12().is_some();
            if has_hour && parsed.minute().is_none() {
                parsed.set_minute(0).ok()?;
            }
            let time = has_hour.then(|| parsed.to_naive_time()).transpose().ok()?;
            return Some(ParsedDate { date, time, offset: parsed.to_fixed_offset().ok() });
        }
        let clock = [" at ", ", ", " ", "T", ":"].iter().find_map(|separator| rest.strip_prefix(separator))?;
        let clock = clock.trim_start().replace(',', ".");
        let (time, zone) = split_time(&clock)?;
        let offset = match zone.trim_start() {
            "" => None,
            "Z" | "UTC" | "GMT" => FixedOffset::east_opt(0),
            zone => {
                let (mut parsed, zone) = (Parsed::new(), zone.trim_start_matches("UTC").trim_start_matches("GMT"));
                chrono::format::parse(&mut parsed, zone, StrftimeItems::new("%#z")).ok()?;
                Some(parsed.to_fixed_offset().ok()?)
            }
        };
        Some(ParsedDate { date, time: Some(time), offset })
    }

    /// A regular expression for this format; `None` if it has other parts than a day, a month and a year.
    fn pattern(&self, year: &str) -> Option<String> {
        let padding = if self.text.contains("%y") { "" } else { "|[1-9]" };
        let parts = [
            ("%Y", year.to_owned()),
            ("%y", "[0-9]{2}".to_owned()),
            ("%m", format!("(?:{MONTH}{padding})")),
            ("%d", format!("(?:{DAY}{padding})")),
            ("%B", MONTHS.to_owned()),
        ];
        let pattern = parts.iter().fold(regex::escape(&self.text), |text, (part, pattern)| text.replace(part, pattern));
        Some(pattern).filter(|pattern| !pattern.contains('%'))
    }
}

fn two_digits(date: NaiveDate) -> String {
    format!("{:02}", date.year() % 100)
}

/// Whether `value` is an ISO 8601 date or timestamp that Arrow parses as it is.
fn is_iso(value: &str) -> bool {
    let has_shape = matches!(
        value.as_bytes(),
        [_, _, _, _, b'-', _, _, b'-', _, _]
            | [_, _, _, _, b'-', _, _, b'-', _, _, b'T' | b' ', _, _, b':', _, _, b':', ..]
    );
    has_shape && string_to_datetime(&Utc, value).is_ok()
}

fn may_be_date(value: &str) -> bool {
    value.len() <= 64 && value.bytes().filter(u8::is_ascii_digit).count() >= 3
}

pub fn is_date(value: &str, formats: &[DateFormat]) -> bool {
    may_be_date(value) && (is_iso(value) || formats.iter().any(|format| format.parse(value).is_some()))
}

/// Rewrites a date as ISO 8601, for Arrow to parse. A value in none of the `formats` stays as it is.
pub fn normalize<'a>(value: &'a str, formats: &[DateFormat]) -> Cow<'a, str> {
    match formats.iter().find_map(|format| format.parse(value)) {
        None => value.into(),
        Some(ParsedDate { date, time: None, .. }) => date.to_string().into(),
        Some(ParsedDate { date, time: Some(time), offset }) => {
            format!("{date}T{time}{}", offset.map(|offset| offset.to_string()).unwrap_or_default()).into()
        }
    }
}

/// What is known of a column whose values so far are all dates.
#[derive(Debug, Clone)]
pub struct DateEvidence {
    /// The orders that all values allow, each with the least and the greatest year that it gives.
    orders: Vec<(Order, [i32; 2])>,
    /// The formats of the values that Arrow does not read as they are.
    used: Vec<DateFormat>,
    has_iso: bool,
    /// Whether two orders have given different dates for one value.
    is_ambiguous: bool,
    /// The digits after the seconds, rounded up to 0, 3, 6 or 9; `None` if no value has a time.
    precision: Option<usize>,
    /// Whether a year lies outside `NEAR_YEARS`, such as the 9999 that marks an open end.
    has_far_years: bool,
}

impl Default for DateEvidence {
    fn default() -> Self {
        let orders = [Order::Day, Order::Month, Order::Year].map(|order| (order, [i32::MAX, i32::MIN])).into();
        Self { orders, used: Vec::new(), has_iso: false, is_ambiguous: false, precision: None, has_far_years: false }
    }
}

impl DateEvidence {
    /// Returns whether the column may still hold dates.
    pub fn observe(&mut self, value: &str, formats: &[DateFormat]) -> bool {
        // A given format comes first, and may give another meaning to what looks like ISO.
        let is_iso = is_iso(value) && (formats[0].text == UNAMBIGUOUS[0] || formats[0].parse(value).is_none());
        let (mut has_time, mut nanoseconds) = (is_iso && value.len() > 10, 0);
        self.has_iso |= is_iso;
        self.has_far_years |= is_iso && value[..4].parse().is_ok_and(|year| !NEAR_YEARS.contains(&year));
        if !is_iso {
            let mut dates = Vec::new();
            self.orders.retain_mut(|(order, [least, greatest])| {
                let candidates =
                    self.used.iter().chain(formats).filter(|format| format.order.is_none_or(|needed| needed == *order));
                let found =
                    candidates.filter(|_| may_be_date(value)).find_map(|format| Some((format, format.parse(value)?)));
                let Some((format, ParsedDate { date, time, .. })) = found else { return false };
                if self.used.iter().all(|used| used.text != format.text) {
                    self.used.push(format.clone());
                }
                (*least, *greatest) = (date.year().min(*least), date.year().max(*greatest));
                has_time |= time.is_some();
                nanoseconds = time.map_or(0, |time| time.nanosecond());
                dates.push(date);
                true
            });
            self.has_far_years |= dates.iter().any(|date| !NEAR_YEARS.contains(&date.year()));
            self.is_ambiguous |= dates.windows(2).any(|pair| pair[0] != pair[1]);
        }
        if has_time {
            let fraction = value.split_once(':').and_then(|(_, clock)| clock.split_once(['.', ',']));
            let digits = fraction.map_or(0, |(_, digits)| digits.bytes().take_while(u8::is_ascii_digit).count());
            // A given format may write the fraction without a point.
            let digits = digits.max((0..9).take_while(|&place| nanoseconds % 10_u32.pow(9 - place) != 0).count());
            self.precision = self.precision.max(Some(digits.min(9).next_multiple_of(3)));
        }
        !self.orders.is_empty()
    }

    pub fn is_iso(&self) -> bool {
        self.used.is_empty()
    }

    pub fn data_type(&self) -> DataType {
        let units = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];
        let most_digits = if self.has_far_years { 6 } else { 9 };
        self.precision.map_or(DataType::Date32, |digits| DataType::Timestamp(units[digits.min(most_digits) / 3], None))
    }

    /// The orders in which the values can be meant. There is at least one.
    pub fn orders(&self) -> Vec<Order> {
        let years = |(_, [least, greatest]): &(Order, [i32; 2])| greatest.saturating_sub(*least);
        // Two digits for a year seldom come first, and a day in their place would spread the years widely.
        let is_likely = |candidate: &&(Order, _)| {
            candidate.0 != Order::Year
                || self.orders.len() == 1
                || years(candidate) <= years(&self.orders[0]).saturating_mul(2).saturating_add(2)
        };
        self.orders.iter().filter(is_likely).map(|(order, _)| *order).collect()
    }

    pub fn is_ambiguous(&self) -> bool {
        self.is_ambiguous
    }

    /// The order that the values of this column prove.
    pub fn proven_order(&self) -> Option<Order> {
        let &[order] = &self.orders()[..] else { return None };
        self.used.iter().any(|format| format.order.is_some()).then_some(order)
    }

    pub fn formats(&self, order: Order) -> Vec<DateFormat> {
        self.used.iter().filter(|format| format.order.is_none_or(|needed| needed == order)).cloned().collect()
    }

    /// Matches values that would not change the evidence.
    pub fn pattern(&self) -> Option<String> {
        let (mut patterns, year) = (Vec::new(), if self.has_far_years { "[1-9][0-9]{3}" } else { NEAR_YEAR });
        if self.has_iso {
            let fraction =
                self.precision.filter(|&digits| digits > 0).map(|digits| format!(r"(?:\.[0-9]{{1,{digits}}})?"));
            let time = self.precision.map(|_| {
                format!("(?:[T ](?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]{}{ZONE})?", fraction.unwrap_or_default())
            });
            patterns.push(format!("{year}-{MONTH}-{DAY}{}", time.unwrap_or_default()));
        }
        let time = self.precision.map(|digits| format!("(?:[T ]{}{ZONE})?", time_pattern(digits))).unwrap_or_default();
        let is_settled = |format: &&DateFormat| {
            format.order.is_none_or(|needed| self.orders.iter().all(|(order, _)| *order == needed))
        };
        patterns.extend(self.used.iter().filter(is_settled).filter_map(|format| Some(format.pattern(year)? + &time)));
        (!patterns.is_empty()).then(|| patterns.join("|"))
    }
}
