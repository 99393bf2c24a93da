//! The ways to write a number.

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::sync::LazyLock;

use regex::Regex;

/// Those that an `i64` holds for sure.
pub const WHOLE: &str = "(?:0|[1-9][0-9]{0,17}|[1-8][0-9]{18})";
pub const PLAIN: &str = r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?";
const SPACES: &str = "(?: |'|\u{2019}|\u{a0}|\u{202f}|\u{2009})";
const SEPARATORS: [char; 2] = ['.', ','];

/// Numbers with this decimal separator, and the other one or spaces between their thousands.
fn pattern(separator: char) -> String {
    let (groups, fraction) = match separator {
        // In India, the groups before the last have two digits.
        '.' => ("(?:,[0-9]{2,3})*,[0-9]{3}", r"\.[0-9]*"),
        _ => (r"(?:\.[0-9]{3})+", ",[0-9]+"),
    };
    let whole = format!("[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}|(?:{SPACES}[0-9]{{3}})+)");
    format!("(?:[-+]|\u{2212})?(?:(?:{whole})(?:{fraction})?|[{separator}][0-9]+)(?:[eE][-+]?[0-9]+)?")
}

static SPELLINGS: LazyLock<[Regex; 2]> = LazyLock::new(|| {
    SEPARATORS.map(|own| Regex::new(&format!("^(?:{}|[-+]?(?i-u:inf|infinity))$", pattern(own))).expect("it is valid"))
});

fn is_bare(value: &str) -> bool {
    let digits = value.strip_prefix('-').unwrap_or(value);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}

fn fits(value: &str, separator: char) -> bool {
    let may_start = |first: char| first.is_ascii_digit() || "-+.,iI\u{2212}".contains(first);
    value.starts_with(may_start)
        && SPELLINGS[usize::from(separator == ',')].is_match(value)
        && (separator == '.' || value.parse::<Ipv4Addr>().is_err())
}

pub fn is_number(value: &str) -> bool {
    is_bare(value) || SEPARATORS.into_iter().any(|separator| fits(value, separator))
}

/// As Arrow reads it. Anything but a number stays as it is.
pub fn respell(value: &str, separator: char) -> Cow<'_, str> {
    let is_kept = |own: char| own.is_ascii_alphanumeric() || matches!(own, '-' | '+');
    if value.chars().all(|own| is_kept(own) || (own == '.' && separator == '.')) || !fits(value, separator) {
        return value.into();
    }
    let respelled = value.chars().filter_map(|own| match own {
        '\u{2212}' => Some('-'),
        _ if own == separator => Some('.'),
        _ => is_kept(own).then_some(own),
    });
    String::from_iter(respelled).into()
}

/// What is known of a column whose values so far are all numbers.
#[derive(Debug, Clone, Default)]
pub struct Numerals {
    /// The decimal separators that all values allow, each with whether it gives a fraction.
    separators: Vec<(char, bool)>,
    /// Whether a value is digits alone, and whether one is more than that.
    pub has_bare: bool,
    pub has_punctuation: bool,
    has_sign: bool,
    has_leading_zero: bool,
    is_too_long: bool,
    pub needs_respelling: bool,
}

impl Numerals {
    pub fn new(separator: Option<char>) -> Self {
        let allowed = SEPARATORS.into_iter().filter(|&own| separator.is_none_or(|given| given == own));
        Self { separators: allowed.map(|own| (own, false)).collect(), ..Self::default() }
    }

    /// Returns whether the column may still hold numbers.
    pub fn observe(&mut self, value: &str) -> bool {
        // A long number after a plus is a telephone's.
        let is_dialled = value.strip_prefix('+').is_some_and(|digits| digits.len() >= 8 && is_bare(digits));
        if is_bare(value) || is_dialled {
            self.has_bare = true;
            self.has_sign |= value.starts_with('-');
            self.has_leading_zero |= is_dialled || (value.len() > 1 && value.starts_with('0'));
            self.is_too_long |= value.len() > 18 && value.parse::<i64>().is_err();
            return true;
        }
        self.has_punctuation = true;
        self.separators.retain_mut(|(separator, has_fraction)| {
            let respelled = fits(value, *separator).then(|| respell(value, *separator));
            *has_fraction |= respelled.as_ref().is_some_and(|own| own.parse::<i64>().is_err());
            respelled.is_some()
        });
        self.needs_respelling |= !fits(value, '.') || respell(value, '.') != value;
        !self.separators.is_empty()
    }

    /// Whether these are codes, which a number would not keep whole.
    pub fn are_codes(&self) -> bool {
        !self.has_punctuation && (self.is_too_long || (self.has_leading_zero && !self.has_sign))
    }

    /// The decimal separator, if the values leave just one, or mean the same with either.
    pub fn separator(&self) -> Option<char> {
        let is_moot = self.separators.iter().all(|(_, has_fraction)| !has_fraction);
        self.separators.first().filter(|_| self.separators.len() == 1 || is_moot).map(|(own, _)| *own)
    }

    pub fn has_fraction(&self, separator: char) -> bool {
        self.separators.contains(&(separator, true)) || self.is_too_long
    }

    /// Values that would tell nothing new. `width` is that of all values so far, if they have one.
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
            [('.', true)] if !self.needs_respelling => Some(PLAIN.to_owned()),
            [(separator, true)] => Some(pattern(separator)),
            [('.', true), (',', false)] => Some(format!(
                r"-?[1-9][0-9]{{0,2}}\.[0-9]{{3}}{}",
                if self.has_bare { format!("|{bare}") } else { String::new() }
            )),
            [('.', true), (',', true)] if !self.needs_respelling => Some("-?[0-9]+[eE][-+]?[0-9]+".to_owned()),
            _ => self.has_bare.then_some(bare),
        }
    }
}
