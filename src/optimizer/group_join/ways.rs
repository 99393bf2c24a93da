//! Chooses how a group join computes each aggregate.
//!
//! The call is split into [branches](super::branches), whose tests become a filter for each side and a guard. Each
//! branch then takes the first shortcut that applies. If one has none, the whole aggregate is computed from slices.
//!
//! | Function | Arguments of the branch | Shortcut |
//! |---|---|---|
//! | any that has [measures](crate::optimizer::measures), or a covariance | of one side | a segment tree |
//! | `count`, `sum`, `avg`, variances and covariances | polynomials | sums of monomials |
//! | `min`, `max` | monotone in one inner term | that term's extremes |
//! | `median`, `percentile_cont`, `count(DISTINCT …)` | of the inner side, in the only branch | ranks, or first occurrences |
//!
//! The inner side is `Side::Left` here.

use std::sync::Arc;

use arrow::array::{Array, new_null_array};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::functions::core::r#struct;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::median::Median;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::percentile_cont::PercentileCont;
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CaseExpr};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr, conjunction_opt};
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::branches::{Branch, Splitter, Test};
use super::monotone_arguments::{as_monotone, as_threshold};
use super::polynomials::{PolynomialTranslator, is_separable, summand};
use crate::column_mapping::ColumnMapping;
use crate::condition::analysis::{Needs, analyze};
use crate::condition::decomposed::{Condition, KeyUse};
use crate::expressions::{RowExpr, binary, evaluate, where_true};
use crate::functions::any_value::AnyValue;
use crate::monotonicity::constant_number;
use crate::operators::join::plan::group_aggregates::{GroupAggregate, Guard, Part, Shortcuts, Source, Tally, Way};
use crate::optimizer::measures::{Call, has_small_state, is_variance, measures_of, picks_last};
use crate::output::aggregates::covariance::{Bivariate, comoments_type};
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::group_states::AggregateCall;
use crate::output::aggregates::measure::{Function, Measure};
use crate::output::aggregates::polynomial::expression_tree::{Formula, Term};
use crate::output::aggregates::polynomial::piece::Piece;
use crate::output::aggregates::polynomial::summation::{Statistic, Summation};
use crate::output::aggregates::quantile::Quantile;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// Each monomial takes a segment tree. With more than this in one piece, the matches are listed.
const MAX_MONOMIALS: usize = 24;

/// Plans `calls`, which are over the columns of `mapping`. The `join` has the inner side on its left.
pub fn choose_ways(
    calls: &[Call],
    (join, mapping, condition): (&Plan, &ColumnMapping, &Condition),
    keeps_unmatched: bool,
    is_partial: bool,
) -> Result<Shortcuts> {
    let splitter = Splitter { mapping, condition };
    let mut planner = Planner {
        join,
        splitter,
        keeps_unmatched,
        is_partial,
        shortcuts: Shortcuts::default(),
        guards: Vec::new(),
        sources: Vec::new(),
    };
    for call in calls {
        let way = planner.way_of(call);
        let (mut inputs, mapping) = RowExpr::together(&Vec::from_iter(call.expressions().cloned()), mapping)?;
        let filter = call.filter.as_ref().and_then(|_| inputs.pop());
        let has_small_state = match way {
            Way::Carried | Way::Merged(_) => true,
            Way::Quantile(..) | Way::DistinctCount(_) => false,
            // With an `ORDER BY`, the matches are held until they can be sorted.
            Way::Slices => has_small_state(&call.function) && call.order.is_empty() && !call.deduplicates,
        };
        let (function, deduplicates) = (Arc::clone(&call.function), call.deduplicates);
        let (name, call) =
            (function.name().to_owned(), Arc::new(AggregateCall { function, mapping, inputs, filter, deduplicates }));
        planner.shortcuts.aggregates.push(GroupAggregate { name, call, way, has_small_state });
    }
    Ok(planner.shortcuts)
}

struct Planner<'a> {
    join: &'a Plan,
    splitter: Splitter<'a>,
    keeps_unmatched: bool,
    is_partial: bool,
    shortcuts: Shortcuts,
    /// The predicate of each guard.
    guards: Vec<PhysicalExprRef>,
    /// What each source is computed from, if another aggregate could share it.
    sources: Vec<Option<SourceKey>>,
}

/// A kind of source, and the expressions over the join's output that it evaluates.
type SourceKey = (String, Vec<Option<PhysicalExprRef>>);

/// The tests of a branch, by the sides that they read.
struct SortedTests {
    /// The conjunction of those that read one side. Those that read none go with the outer one.
    of_side: Sides<Option<PhysicalExprRef>>,
    filters: Sides<Option<RowExpr>>,
    of_both: Vec<Test>,
}

impl Planner<'_> {
    fn way_of(&mut self, call: &Call) -> Way {
        let any_value = call.function.fun().inner().downcast_ref::<AnyValue>().filter(|_| !self.is_partial);
        if any_value.is_some_and(AnyValue::is_constant_in_group)
            && !call.expressions().any(|input| self.splitter.reads(input).left)
        {
            return Way::Carried;
        }
        let before = (self.guards.len(), self.sources.len(), self.shortcuts.tallies.len());
        self.by_selection(call).or_else(|| self.by_merging(call).map(Way::Merged)).unwrap_or_else(|| {
            // Forget what the branches before the one that failed have asked for.
            self.guards.truncate(before.0);
            self.shortcuts.guards.truncate(before.0);
            self.sources.truncate(before.1);
            self.shortcuts.sources.truncate(before.1);
            self.shortcuts.tallies.truncate(before.2);
            Way::Slices
        })
    }

    /// The whole of `call` as one branch.
    fn whole(call: &Call) -> Branch {
        let tests = call.filter.iter().map(|filter| Test::new(Arc::clone(filter), true)).collect();
        Branch { tests, values: call.arguments.clone(), may_wrap: true }
    }

    /// Splits `branch`, and drops the parts that `call` would skip for being NULL.
    fn split(&self, call: &Call, branch: Branch, is_wanted: impl Fn(&PhysicalExprRef) -> bool) -> Option<Vec<Branch>> {
        let mut branches = self.splitter.split(branch, is_wanted)?;
        branches.retain(|branch| picks_last(&call.function).is_some() || !self.splitter.is_null(branch));
        Some(branches)
    }

    fn sort_tests(&self, tests: &[Test]) -> Option<SortedTests> {
        let (of_both, others): (Vec<_>, Vec<_>) =
            tests.iter().cloned().partition(|test| self.splitter.reads_both(&test.predicate));
        let of_side = Sides::from_fn(|side| {
            let is_of_side = |test: &&Test| self.splitter.reads(&test.predicate).left == (side == Side::Left);
            conjunction_opt(others.iter().filter(is_of_side).map(Test::to_predicate))
        });
        let filters = Sides::try_from_fn(|side| {
            of_side[side].as_ref().map(|filter| RowExpr::new(filter, self.splitter.mapping)).transpose()
        });
        Some(SortedTests { filters: filters.ok()?, of_side, of_both })
    }

    /// The guard for `tests`, which is none if there are none. `None` if one has neither keys nor a threshold.
    fn guard(&mut self, tests: &[Test]) -> Option<Option<usize>> {
        let Some(whole) = conjunction_opt(tests.iter().map(Test::to_predicate)) else { return Some(None) };
        let forbids_overflow = tests.iter().any(|test| test.is_sign);
        if let Some(known) = self.guards.iter().position(|known| known.eq(&whole)) {
            self.shortcuts.guards[known].forbids_overflow |= forbids_overflow;
            return Some(Some(known));
        }
        let (mut condition, mut thresholds) = (self.exact_condition(&whole), Vec::new());
        if condition.is_none() {
            let (by_keys, others): (Vec<_>, Vec<_>) =
                tests.iter().partition(|test| self.exact_condition(&test.to_predicate()).is_some());
            thresholds = others.into_iter().map(|test| as_threshold(test, self.splitter)).collect::<Option<_>>()?;
            if let Some(by_keys) = conjunction_opt(by_keys.into_iter().map(Test::to_predicate)) {
                condition = Some(self.exact_condition(&by_keys)?);
            }
        }
        self.shortcuts.guards.push(Guard {
            predicate: RowExpr::new(&whole, self.splitter.mapping).ok()?,
            condition,
            thresholds,
            forbids_overflow,
        });
        self.guards.push(whole);
        Some(Some(self.guards.len() - 1))
    }

    /// `predicate` as a join condition, if keys alone decide it.
    fn exact_condition(&self, predicate: &PhysicalExprRef) -> Option<Condition> {
        let as_inequalities = |node: PhysicalExprRef| {
            let Some(not_equal) = node.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == Operator::NotEq)
            else {
                return Ok(Transformed::no(node));
            };
            let [less, greater] =
                [Operator::Lt, Operator::Gt].map(|op| binary(not_equal.left(), op, not_equal.right()));
            Ok(if self.splitter.reads_both(&node) {
                Transformed::yes(binary(&less, Operator::Or, &greater))
            } else {
                Transformed::no(node)
            })
        };
        let predicate = Arc::clone(predicate).transform_up(as_inequalities).data().ok()?;
        let RowExpr { expression, mapping } = RowExpr::new(&predicate, self.splitter.mapping).ok()?;
        let filter = JoinFilter::new(expression, mapping.columns, mapping.schema);
        let condition = analyze(Some(&filter), self.join, Needs::default()).ok()??;
        condition.disjuncts(KeyUse::Exact).iter().all(|disjunct| disjunct.residuals.is_empty()).then_some(condition)
    }

    /// The position of `source`, or of an earlier one with the same `key`.
    fn source(&mut self, source: Source, key: Option<SourceKey>) -> usize {
        self.sources.iter().position(|known| known.is_some() && *known == key).unwrap_or_else(|| {
            self.sources.push(key);
            self.shortcuts.sources.push(source);
            self.sources.len() - 1
        })
    }

    fn tally(&mut self, guard: Option<usize>, source: usize) -> usize {
        let (tallies, tally) = (&mut self.shortcuts.tallies, Tally { guard, source });
        tallies.iter().position(|&known| known == tally).unwrap_or_else(|| {
            tallies.push(tally);
            tallies.len() - 1
        })
    }

    /// The tallies of `measures` on the matches that pass `tests`, as in [`Part::State`]. `fields` are the columns of
    /// their state.
    fn tally_measures(
        &mut self,
        measures: Vec<Measure>,
        fields: Vec<FieldRef>,
        tests: &SortedTests,
        key: SourceKey,
    ) -> Option<Vec<usize>> {
        let guards = match measures.iter().flat_map(Measure::expressions).any(|input| input.reads(Side::Left)) {
            true => vec![self.guard(&tests.of_both)?],
            false => self.signed_guards(tests.of_both.clone())?,
        };
        let schema = Arc::new(Schema::new(fields));
        let fused = FusedAggregate {
            schema,
            groups: Vec::new(),
            measures,
            probing: Some(Side::Right),
            groups_by_both_sides: false,
        };
        let source = self.source(Source::Measures(fused), Some(key));
        Some(guards.into_iter().map(|guard| self.tally(guard, source)).collect())
    }

    /// The way of a median, a quantile or a distinct count.
    fn by_selection(&mut self, call: &Call) -> Option<Way> {
        let (function, is_distinct) = (call.function.fun().inner(), call.is_distinct());
        let quantile = match &call.arguments[..] {
            [_] if is_distinct && function.is::<Count>() => None,
            [_] if !is_distinct && function.is::<Median>() => Some(Quantile::Median),
            [_, share]
                if !is_distinct
                    && function.is::<PercentileCont>()
                    && self.splitter.type_of(share) == DataType::Float64 =>
            {
                let share = constant_number(share).filter(|share| (0.0..=1.0).contains(share))?;
                Some(Quantile::Continuous(if call.order.first().is_some_and(|key| key.options.descending) {
                    1.0 - share
                } else {
                    share
                }))
            }
            _ => return None,
        };
        let [branch] = &self.split(call, Self::whole(call), |_| true)?[..] else { return None };
        let (tests, value) = (self.sort_tests(&branch.tests)?, &branch.values[0]);
        let measure = Measure::new(
            Function::First,
            RowExpr::new(value, self.splitter.mapping).ok()?,
            tests.filters.clone(),
            DataType::Null,
        );
        let is_served = self.splitter.reads(value) == Sides { left: true, right: false }
            && measure.argument.has_key_type()
            && (!self.keeps_unmatched || skips_padding(&measure).unwrap_or(false));
        let by_keys = |test: &Test| self.exact_condition(&test.to_predicate()).is_some();
        let guard = (is_served && tests.of_both.iter().all(by_keys)).then(|| self.guard(&tests.of_both))??;
        Some(match quantile {
            Some(quantile) => {
                let source = self.source(Source::Ranks(measure), Some(source_key("ranks", [value], &tests)));
                Way::Quantile(quantile, Tally { guard, source })
            }
            None => Way::DistinctCount(Tally { guard, source: self.source(Source::Distinct(measure), None) }),
        })
    }

    fn by_merging(&mut self, call: &Call) -> Option<Vec<Part>> {
        let (statistic, mut parts) = (statistic_of(call), Vec::new());
        // With no branch left, nothing below would notice that the function has no shortcut.
        let outermost = self
            .split(call, Self::whole(call), |value| value.is::<CaseExpr>())
            .filter(|branches| !branches.is_empty())?;
        for branch in outermost {
            // Several conditionals in a sum are best taken one at a time.
            if let Some(part) =
                statistic.as_ref().and_then(|statistic| self.polynomial(statistic, &branch, 2..usize::MAX))
            {
                parts.push(part);
                continue;
            }
            for branch in self.split(call, branch, |_| true).filter(|branches| !branches.is_empty())? {
                let part = self.state(call, &branch).or_else(|| self.extreme(call, &branch));
                parts.push(part.or_else(|| self.polynomial(statistic.as_ref()?, &branch, 0..1))?);
            }
        }
        Some(parts)
    }

    /// The part for a branch whose arguments read one side.
    fn state(&mut self, call: &Call, branch: &Branch) -> Option<Part> {
        let (tests, mapping) = (self.sort_tests(&branch.tests)?, self.splitter.mapping);
        if Bivariate::of(call.function.fun()).is_none() {
            let measures = measures_of(
                &Call { arguments: branch.values.clone(), ..call.clone() },
                tests.filters.clone(),
                mapping,
            )?;
            let order = Vec::from_iter(call.order.iter().map(|key| key.options));
            let key = source_key(
                &format!("{} {order:?}", call.function.fun().name()),
                branch.values.iter().chain(call.order.iter().map(|key| &key.expr)),
                &tests,
            );
            return self.tally_measures(measures, call.function.state_fields().ok()?, &tests, key).map(Part::State);
        }
        let points: PhysicalExprRef = Arc::new(
            ScalarFunctionExpr::try_new(
                r#struct(),
                branch.values.clone(),
                &mapping.schema,
                Arc::new(ConfigOptions::new()),
            )
            .ok()?,
        );
        let are_floats = branch.values.iter().all(|value| self.splitter.type_of(value) == DataType::Float64);
        if self.splitter.reads(&points) != (Sides { left: true, right: false }) || !are_floats || call.is_distinct() {
            return None;
        }
        let measure = Measure::new(
            Function::CoMoments,
            RowExpr::new(&points, mapping).ok()?,
            tests.filters.clone(),
            comoments_type(),
        );
        let fields = vec![Arc::new(Field::new("comoments", comoments_type(), true))];
        self.tally_measures(vec![measure], fields, &tests, source_key("comoments", &branch.values, &tests))
            .map(Part::State)
    }

    /// The part for a branch of `min` or `max` whose argument is monotone in one inner term.
    fn extreme(&mut self, call: &Call, branch: &Branch) -> Option<Part> {
        let ([argument], function) = (&branch.values[..], call.function.fun().inner()) else { return None };
        let is_extreme = function.is::<Min>() || function.is::<Max>();
        let (term, extreme) = is_extreme.then(|| as_monotone(argument, self.splitter))??;
        let (row, tests) = (RowExpr::new(&term, self.splitter.mapping).ok()?, self.sort_tests(&branch.tests)?);
        let field = Arc::new(Field::new("term", self.splitter.type_of(&term), true));
        let ends = [Function::Min, Function::Max]
            .map(|end| Measure::new(end, row.clone(), tests.filters.clone(), field.data_type().clone()));
        let tallies = self.tally_measures(ends.into(), vec![field; 2], &tests, source_key("ends", [&term], &tests))?;
        Some(Part::Extreme(tallies[0], extreme))
    }

    /// The part for a branch whose arguments are polynomials, with a number of `conditionals` in this range.
    fn polynomial(
        &mut self,
        statistic: &Statistic,
        branch: &Branch,
        conditionals: std::ops::Range<usize>,
    ) -> Option<Part> {
        let (is_float, degree) = (self.splitter.type_of(&branch.values[0]).is_floating(), statistic.degree());
        let mut translator = PolynomialTranslator::new(self.splitter, is_float);
        let wholes = branch
            .values
            .iter()
            .map(|value| translator.translate(value, branch.may_wrap))
            .collect::<Option<Vec<_>>>()?;
        let summands = translator.conditionals.len();
        if !conditionals.contains(&summands) || (summands > 0 && degree == 2) || !wholes.iter().all(is_separable) {
            return None;
        }
        let center =
            |(_, term): (_, Term)| Term { is_centered: term.is_centered || (degree == 2 && term.is_inner()), ..term };
        let terms = Vec::from_iter(translator.terms.into_iter().map(center));
        let size = |formula: &Formula| formula.size(&|term| 1 + usize::from(terms[term].is_centered));
        if wholes.iter().any(|whole| size(whole).saturating_pow(degree as u32) > 4 * MAX_MONOMIALS) {
            return None;
        }

        let first = (
            branch.tests.clone(),
            wholes.iter().filter_map(|whole| summand(whole, None, &mut 0)).collect(),
            wholes.clone(),
        );
        let mut all: Vec<(Vec<Test>, Vec<Formula>, Vec<Formula>)> = vec![first];
        for (conditional, branches) in translator.conditionals.iter().enumerate() {
            for (position, tests) in branches.iter().enumerate() {
                let argument = summand(&wholes[0], Some((conditional, position)), &mut 0)?;
                all.push(([&branch.tests[..], tests].concat(), vec![argument], Vec::new()));
            }
        }
        let (mut pieces, mut guards) = (Vec::new(), Vec::new());
        for (tests, arguments, checked) in all {
            let (SortedTests { filters, of_both, .. }, strict_terms) =
                (self.sort_tests(&tests)?, wholes[0].strict_terms());
            let piece = Piece { terms: terms.clone(), filters, arguments, strict_terms, checked, degree };
            guards.push(self.signed_guards(of_both).filter(|_| piece.monomials().len() <= MAX_MONOMIALS)?);
            pieces.push(piece);
        }
        let summation =
            Arc::new(Summation { statistic: statistic.clone(), is_float, pieces, summands: summands as u64 });
        let tallies_of = |(piece, guards): (usize, Vec<Option<usize>>)| {
            let source = self.source(Source::Piece(Arc::clone(&summation), piece), None);
            guards.into_iter().map(|guard| self.tally(guard, source)).collect()
        };
        let tallies = guards.into_iter().enumerate().map(tallies_of).collect();
        Some(Part::Polynomial(summation, tallies))
    }

    /// A guard whose matches are added, and perhaps one whose matches are subtracted.
    ///
    /// The matches that fail a test are all of them, less those that pass it. An `ELSE` thus needs no guard of its own.
    fn signed_guards(&mut self, mut tests: Vec<Test>) -> Option<Vec<Option<usize>>> {
        let Some(negated) = tests.iter().rposition(|test| !test.holds) else { return Some(vec![self.guard(&tests)?]) };
        tests[negated].holds = true;
        let passing = self.guard(&tests)?;
        tests.remove(negated);
        Some(vec![self.guard(&tests)?, passing])
    }
}

fn source_key<'a>(kind: &str, values: impl IntoIterator<Item = &'a PhysicalExprRef>, tests: &SortedTests) -> SourceKey {
    let filters = [tests.of_side.left.clone(), tests.of_side.right.clone()];
    (kind.to_owned(), filters.into_iter().chain(values.into_iter().cloned().map(Some)).collect())
}

/// The kind of `call`, if it follows from sums of its arguments' powers.
fn statistic_of(call: &Call) -> Option<Statistic> {
    let (function, states) = (call.function.fun(), call.function.state_fields().ok().filter(|_| !call.is_distinct())?);
    let sum = states.last().map(|state| state.data_type().clone());
    let sum = sum.filter(|sum| {
        matches!(
            sum,
            DataType::Int64 | DataType::UInt64 | DataType::Float64 | DataType::Decimal128(..) | DataType::Duration(_)
        )
    });
    match call.arguments.len() {
        1 if function.inner().is::<Count>() => Some(Statistic::Count),
        1 if function.inner().is::<Sum>() && states.len() == 1 => sum.map(Statistic::Sum),
        1 if function.inner().is::<Avg>() && states.len() == 2 => sum.map(Statistic::Average),
        1 if is_variance(function) => Some(Statistic::Variance),
        _ => Bivariate::of(function).map(|_| Statistic::Covariance),
    }
}

/// Whether the measure ignores a row in which an outer join has padded the inner side with NULLs.
fn skips_padding(measure: &Measure) -> Result<bool> {
    let padding = |row: &RowExpr| {
        row.mapping
            .batch(row.mapping.schema.fields().iter().map(|field| new_null_array(field.data_type(), 1)).collect(), 1)
    };
    if let Some(filter) = &measure.filters.left
        && !where_true(&filter.expression, &padding(filter)?)?.value(0)
    {
        return Ok(true);
    }
    Ok(evaluate(&measure.argument.expression, &padding(&measure.argument)?)?.logical_null_count() == 1)
}
