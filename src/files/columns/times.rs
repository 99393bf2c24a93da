//! The ways to write a time of day.

use chrono::NaiveTime;

const FORMATS: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

/// The time that `text` starts with, and the rest.
pub fn split_time(text: &str) -> Option<(NaiveTime, &str)> {
    let (hour, rest) = text.split_once(':')?;
    if hour.len() > 2 || !rest.get(..2)?.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let has_half = text.bytes().any(|byte| byte.eq_ignore_ascii_case(&b'm'));
    FORMATS[if has_half { 0 } else { 2 }..].iter().find_map(|format| NaiveTime::parse_and_remainder(text, format).ok())
}

pub fn time_of(value: &str) -> Option<NaiveTime> {
    split_time(value).and_then(|(time, rest)| rest.is_empty().then_some(time))
}

/// The times with up to so many digits after the seconds, in either clock.
pub fn time_pattern(digits: usize) -> String {
    let fraction = if digits == 0 { String::new() } else { format!(r"(?:\.[0-9]{{1,{digits}}})?") };
    let rest = format!(":[0-5][0-9](?::[0-5][0-9]{fraction})?");
    format!("(?:(?:[01]?[0-9]|2[0-3]){rest}|(?:0?[1-9]|1[0-2]){rest} ?[AaPp][Mm])")
}

/// The times of the 24-hour clock that have this width.
pub fn fixed_time_pattern(width: usize) -> Option<String> {
    let seconds = match width {
        5 => String::new(),
        8 => ":[0-5][0-9]".to_owned(),
        10.. => format!(r":[0-5][0-9]\.[0-9]{{{}}}", width - 9),
        _ => return None,
    };
    Some(format!("(?:[01][0-9]|2[0-3]):[0-5][0-9]{seconds}"))
}
