//! Keeps a few odd rows in a sample from deciding for all the others.
//!
//! A row that passes a test beside nearly every other one, as a NaN may, has more passes than the rest
//! of a sample together. It would hide how much the test rules out for them.

/// The position of a sampled indexed row, and that of a sampled probe.
pub type Pair = (usize, usize);

/// Fewer pairs say nothing about their row.
const TELLING_PAIRS: usize = 8;
/// An outlier fails in at most one of so many pairs, and at most one of so many rows is an outlier.
const RARE: usize = 8;

/// The `pairs` without an outlier, and how many of those have `passed`.
pub fn without_outliers(pairs: &[Pair], passed: &[bool]) -> (Vec<Pair>, usize) {
    let outliers = |row_of: fn(&Pair) -> usize| -> Vec<bool> {
        let mut tallies = vec![(0, 0); pairs.iter().map(row_of).max().map_or(0, |last| last + 1)];
        for (pair, &passed) in pairs.iter().zip(passed) {
            let (all, failures) = &mut tallies[row_of(pair)];
            (*all, *failures) = (*all + 1, *failures + usize::from(!passed));
        }
        let is_odd = |&(all, failures): &(usize, usize)| all >= TELLING_PAIRS && RARE * failures <= all;
        let paired_rows = tallies.iter().filter(|(all, _)| *all > 0).count();
        let are_rare = RARE * tallies.iter().filter(|tally| is_odd(tally)).count() <= paired_rows;
        tallies.iter().map(|tally| are_rare && is_odd(tally)).collect()
    };
    let (indexed, probing) = (outliers(|pair| pair.0), outliers(|pair| pair.1));
    let usual = || pairs.iter().zip(passed).filter(|(pair, _)| !indexed[pair.0] && !probing[pair.1]);
    (usual().map(|(&pair, _)| pair).collect(), usual().filter(|&(_, &passed)| passed).count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_that_pass_beside_all_others_are_left_out_only_if_they_are_few() {
        let pairs = Vec::from_iter((0..32 * 32).map(|pair| (pair % 32, pair / 32)));
        let counts = |passes: fn(&Pair) -> bool| {
            let (usual, passed) = without_outliers(&pairs, &Vec::from_iter(pairs.iter().map(passes)));
            (usual.len(), passed)
        };
        assert_eq!(counts(|&(row, probe)| row == probe || row == 3 || probe == 5), (31 * 31, 30));
        assert_eq!(counts(|&(row, _)| row < 16), (32 * 32, 16 * 32));

        let of_one_row = Vec::from_iter((0..32).map(|probe| (31, probe)));
        assert_eq!(without_outliers(&of_one_row, &[true; 32]), (of_one_row, 32));
    }
}
