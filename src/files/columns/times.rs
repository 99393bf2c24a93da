//! Recognizes times of day, on the 12-hour and the 24-hour clock.

use chrono::NaiveTime;

const FORMATS: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

/// The time that `text` starts with, and the rest.
pub fn split_time(text: &str) -> Option<(NaiveTime, &str)> {
    let (hour, rest) = text.split_once(':')?;
    if hour.len() > 2 || !rest.get(..2)?.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let has_am_pm = text.bytes().any(|byte| byte.eq_ignore_ascii_case(&b'm'));
    FORMATS[if has_am_pm { 0 } else { 2 }..].iter().find_map(|format| NaiveTime::parse_and_remainder(text, format).ok())
}

pub fn time_of(value: &str) -> Option<NaiveTime> {
    split_time(value).and_then(|(time, rest)| rest.is_empty().then_some(time))
}

/// Matches times on either clock, with up to `digits` digits after the seconds.
pub fn time_pattern(digits: usize) -> String {
    let fraction = if digits == 0 { String::new() } else { format!(r"(?:\.[0-9]{{1,{digits}}})?") };
    let rest = format!(":[0-5][0-9](?::[0-5][0-9]{fraction})?");
    format!("(?:(?:[01]?[0-9]|2[0-3]){rest}|(?:0?[1-9]|1[0-2]){rest} ?[AaPp][Mm])")
}

/// Matches the 24-hour times that are `width` bytes long.
pub fn fixed_time_pattern(width: usize) -> Option<String> {
    let seconds = match width {
        5 => String::new(),
        8 => ":[0-5][0-9]".to_owned(),
        10.. => format!(r":[0-5][0-9]\.[0-9]{{{}}}", width - 9),
        _ => return None,
    };
    Some(format!("(?:[01][0-9]|2[0-3]):[0-5][0-9]{seconds}"))
}
