//! Recognizes numbers with either decimal separator and with grouped thousands, and finds which a column uses.
//!
//! Both separators stay possible until a value rules one out:
//!
//! ```text
//! value      with a decimal point    with a decimal comma
//! 87         87                      87
//! 1.250      1.25                    1250
//! 1.250,5    ruled out               1250.5
//! ```

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::sync::LazyLock;

use regex::Regex;

/// Matches unsigned integers without a leading zero that are sure to fit an `i64`.
pub const WHOLE: &str = "(?:0|[1-9][0-9]{0,17}|[1-8][0-9]{18})";
/// Matches numbers that Arrow parses as they are.
pub const PLAIN: &str = r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?";
/// The spaces and apostrophes that can group thousands.
const SPACES: &str = "(?: |'|\u{2019}|\u{a0}|\u{202f}|\u{2009})";
const SEPARATORS: [char; 2] = ['.', ','];

/// Ways to group thousands with commas: as either of the next two, in threes, and as in India, in twos before the last.
const GROUPINGS: [&str; 3] =
    ["[1-9][0-9]?,[0-9]{3}", "[1-9][0-9]{0,2}(?:,[0-9]{3})+", "[1-9][0-9]?(?:,[0-9]{2})*,[0-9]{3}"];

/// Numbers with this decimal separator, and the other one or spaces between their thousands. Commas may have any of the
/// `groupings`.
fn pattern(separator: char, groupings: &[&str]) -> String {
    let (groups, fraction) = match separator {
        '.' => (groupings.join("|"), r"\.[0-9]*"),
        _ => (r"[1-9][0-9]{0,2}(?:\.[0-9]{3})+".to_owned(), ",[0-9]+"),
    };
    let whole = format!("[0-9]+|{groups}|[1-9][0-9]{{0,2}}(?:{SPACES}[0-9]{{3}})+");
    format!("(?:[-+]|\u{2212})?(?:(?:{whole})(?:{fraction})?|[{separator}][0-9]+)(?:[eE][-+]?[0-9]+)?")
}

static NUMBER_REGEXES: LazyLock<[Regex; 2]> = LazyLock::new(|| {
    SEPARATORS.map(|separator| {
        Regex::new(&format!("^(?:{}|[-+]?(?i-u:inf|infinity))$", pattern(separator, &GROUPINGS))).expect("it is valid")
    })
});

/// Whether `value` is only digits, after an optional minus.
fn is_bare(value: &str) -> bool {
    let digits = value.strip_prefix('-').unwrap_or(value);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether `value` is a number with this decimal separator. An IPv4 address is not a number with grouped thousands.
fn fits(value: &str, separator: char) -> bool {
    let may_start = |first: char| first.is_ascii_digit() || "-+.,iI\u{2212}".contains(first);
    value.starts_with(may_start)
        && NUMBER_REGEXES[usize::from(separator == ',')].is_match(value)
        && (separator == '.' || value.parse::<Ipv4Addr>().is_err())
}

pub fn is_number(value: &str) -> bool {
    is_bare(value) || SEPARATORS.into_iter().any(|separator| fits(value, separator))
}

/// Rewrites a number for Arrow to parse: `1.250,5` becomes `1250.5`. Anything else stays as it is.
pub fn normalize(value: &str, separator: char) -> Cow<'_, str> {
    let is_kept = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '+');
    if value.chars().all(|c| is_kept(c) || (c == '.' && separator == '.')) || !fits(value, separator) {
        return value.into();
    }
    let normalized = value.chars().filter_map(|c| match c {
        '\u{2212}' => Some('-'),
        _ if c == separator => Some('.'),
        _ => is_kept(c).then_some(c),
    });
    String::from_iter(normalized).into()
}

/// What is known of a column whose values so far are all numbers.
#[derive(Debug, Clone, Default)]
pub struct NumberEvidence {
    /// The decimal separators that all values allow, each with whether it gives a fraction.
    separators: Vec<(char, bool)>,
    /// Whether some value is digits alone.
    pub has_bare: bool,
    /// Whether some value is more than digits and a minus.
    pub has_punctuation: bool,
    /// The position in `GROUPINGS` of the way in which its values group thousands with commas.
    grouping: usize,
    has_sign: bool,
    has_leading_zero: bool,
    /// Whether some integer overflows an `i64`.
    is_too_long: bool,
    /// Whether some value is not in the form that Arrow parses.
    pub needs_normalizing: bool,
}

impl NumberEvidence {
    pub fn new(separator: Option<char>) -> Self {
        let allowed = SEPARATORS.into_iter().filter(|&candidate| separator.is_none_or(|given| given == candidate));
        Self { separators: allowed.map(|candidate| (candidate, false)).collect(), ..Self::default() }
    }

    /// Returns whether the column may still hold numbers.
    pub fn observe(&mut self, value: &str) -> bool {
        // Many digits after a plus are a phone number, which is a code like one with a leading zero.
        let is_phone_number = value.strip_prefix('+').is_some_and(|digits| digits.len() >= 8 && is_bare(digits));
        if is_bare(value) || is_phone_number {
            self.has_bare = true;
            self.has_sign |= value.starts_with('-');
            self.has_leading_zero |= is_phone_number || (value.len() > 1 && value.starts_with('0'));
            self.is_too_long |= value.len() > 18 && value.parse::<i64>().is_err();
            return true;
        }
        self.has_punctuation = true;
        // A column with both `120,200` and `7,80,900` holds lists.
        let mut groups = value.split(',').map(|group| group.bytes().filter(u8::is_ascii_digit).count());
        let grouping = match (groups.next(), groups.next(), groups.next()) {
            (_, Some(2), Some(_)) => 2,
            (Some(3), Some(_), _) | (_, _, Some(_)) => 1,
            _ => self.grouping,
        };
        let is_consistent = [0, grouping].contains(&std::mem::replace(&mut self.grouping, grouping));
        self.separators.retain(|(separator, _)| is_consistent || *separator == ',');
        self.separators.retain_mut(|(separator, has_fraction)| {
            let normalized = fits(value, *separator).then(|| normalize(value, *separator));
            *has_fraction |= normalized.as_ref().is_some_and(|text| text.parse::<i64>().is_err());
            normalized.is_some()
        });
        self.needs_normalizing |= !fits(value, '.') || normalize(value, '.') != value;
        !self.separators.is_empty()
    }

    /// Whether the values are identifiers, such as `007`, that would lose digits as numbers.
    pub fn are_codes(&self) -> bool {
        !self.has_punctuation && (self.is_too_long || (self.has_leading_zero && !self.has_sign))
    }

    /// The decimal separator, if the values leave just one, or mean the same with either.
    pub fn separator(&self) -> Option<char> {
        let is_moot = self.separators.iter().all(|(_, has_fraction)| !has_fraction);
        self.separators.first().filter(|_| self.separators.len() == 1 || is_moot).map(|(separator, _)| *separator)
    }

    pub fn has_fraction(&self, separator: char) -> bool {
        self.separators.contains(&(separator, true)) || self.is_too_long
    }

    /// Matches values that would not change the evidence. `width` is the length of the values, if all have the same.
    pub fn pattern(&self, width: Option<usize>) -> Option<String> {
        let sign = if self.has_sign { "-?" } else { "" };
        let first = if self.has_leading_zero { "[0-9]" } else { "[1-9]" };
        let bare = match width {
            Some(width @ 1..) if width < 19 || self.is_too_long => format!("{first}[0-9]{{{}}}", width - 1),
            Some(_) => "[1-8][0-9]{18}".to_owned(),
            None if self.is_too_long => format!("{sign}(?:0|{first}[0-9]*)"),
            None => format!("{sign}(?:{WHOLE}|{first}[0-9]{{0,17}})"),
        };
        match self.separators[..] {
            [('.', true)] if !self.needs_normalizing => Some(PLAIN.to_owned()),
            [(separator, true)] => Some(pattern(separator, &[GROUPINGS[self.grouping]])),
            [('.', true), (',', false)] => Some(format!(
                r"-?[1-9][0-9]{{0,2}}\.[0-9]{{3}}{}",
                if self.has_bare { format!("|{bare}") } else { String::new() }
            )),
            [('.', true), (',', true)] if !self.needs_normalizing => Some("-?[0-9]+[eE][-+]?[0-9]+".to_owned()),
            _ => self.has_bare.then_some(bare),
        }
    }
}
