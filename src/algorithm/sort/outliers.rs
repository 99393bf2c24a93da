//! Removes the few rows that would dominate a selectivity estimate from a sample of pairs.
//!
//! A row that passes a test with nearly every row of the other side, as a NaN may, can have more passes than the rest
//! of the sample together. It would hide how selective the test is for the other rows.
//!
//! ```text
//! 32 x 32 pairs; the diagonal passes, and so does every pair of row 3 or of probe 5
//! all pairs              93 of 1,024 pass
//! without those two      30 of   961 pass
//! ```

/// The position of a sampled indexed row, and that of a sampled probe.
pub type Pair = (usize, usize);

/// A row in fewer pairs than this is never taken for an outlier.
const MIN_PAIRS: usize = 8;
/// An outlier fails in at most one in `RARE` of its pairs. If more than one in `RARE` rows do so, none is an outlier.
const RARE: usize = 8;

/// The `pairs` in which neither row is an outlier, and how many of those have `passed`.
pub fn without_outliers(pairs: &[Pair], passed: &[bool]) -> (Vec<Pair>, usize) {
    let outliers = |row_of: fn(&Pair) -> usize| -> Vec<bool> {
        let mut tallies = vec![(0, 0); pairs.iter().map(row_of).max().map_or(0, |last| last + 1)];
        for (pair, &passed) in pairs.iter().zip(passed) {
            let (all, failures) = &mut tallies[row_of(pair)];
            (*all, *failures) = (*all + 1, *failures + usize::from(!passed));
        }
        let is_outlier = |&(all, failures): &(usize, usize)| all >= MIN_PAIRS && RARE * failures <= all;
        let paired_rows = tallies.iter().filter(|(all, _)| *all > 0).count();
        let are_rare = RARE * tallies.iter().filter(|tally| is_outlier(tally)).count() <= paired_rows;
        tallies.iter().map(|tally| are_rare && is_outlier(tally)).collect()
    };
    let (indexed, probing) = (outliers(|pair| pair.0), outliers(|pair| pair.1));
    let typical = || pairs.iter().zip(passed).filter(|(pair, _)| !indexed[pair.0] && !probing[pair.1]);
    (typical().map(|(&pair, _)| pair).collect(), typical().filter(|&(_, &passed)| passed).count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_that_pass_beside_all_others_are_left_out_only_if_they_are_few() {
        let pairs = Vec::from_iter((0..32 * 32).map(|pair| (pair % 32, pair / 32)));
        let counts = |passes: fn(&Pair) -> bool| {
            let (typical, passed) = without_outliers(&pairs, &Vec::from_iter(pairs.iter().map(passes)));
            (typical.len(), passed)
        };
        assert_eq!(counts(|&(row, probe)| row == probe || row == 3 || probe == 5), (31 * 31, 30));
        assert_eq!(counts(|&(row, _)| row < 16), (32 * 32, 16 * 32));

        let of_one_row = Vec::from_iter((0..32).map(|probe| (31, probe)));
        assert_eq!(without_outliers(&of_one_row, &[true; 32]), (of_one_row, 32));
    }
}
