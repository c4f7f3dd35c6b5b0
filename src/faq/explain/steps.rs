//! A block in plain words: what it computes, and the steps by which our engines do that.

use itertools::Itertools;

use crate::faq::{Atom, AtomId, Branch, Output, Plan, Query, Role, Schedule, Step, Var};

/// Joins `items` as in "a, b and c".
pub fn in_words(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items = items.into_iter().map(|item| item.to_string()).collect_vec();
    match &items[..] {
        [others @ .., last] if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => items.concat(),
    }
}

fn table_names(query: &Query, atoms: &[AtomId]) -> String {
    in_words(atoms.iter().map(|&id| &query.atoms[id].name))
}

/// Names `vars` for a reader who knows only the SQL. A row number is named by its table, and the sides of boxes by the
/// subquery that they come from.
fn columns<'a>(query: &Query, vars: impl IntoIterator<Item = &'a Var>) -> String {
    let name = |&var: &Var| {
        let is_side_of = |atom: &&Atom| atom.ranged.as_ref().is_some_and(|ranged| ranged.sides().contains(&var));
        if let Some(table) = query.atoms.iter().find(|atom| atom.row == Some(var)) {
            format!("the rows of {}", table.name)
        } else if let Some(subquery) = query.atoms.iter().find(is_side_of) {
            format!("the ranges from {}", subquery.name)
        } else {
            query.variables[var].name.clone()
        }
    };
    in_words(vars.into_iter().map(name).unique())
}

/// Says in one sentence which rows the block is about.
pub fn summary(query: &Query) -> String {
    let with_role =
        |is_meant: fn(&Role) -> bool| query.atoms.iter().positions(|atom| is_meant(&atom.role)).collect_vec();
    let tables = with_role(|role| *role == Role::Bag);
    let verb = if tables.len() > 1 { "Joins" } else { "Reads" };
    let mut clauses = vec![format!("{verb} {}", table_names(query, &tables))];

    let optional = with_role(|role| matches!(role, Role::Optional { .. }));
    if !optional.is_empty() {
        clauses.push(format!("left-joins {}", table_names(query, &optional)));
    }

    let mut conditions = Vec::new();
    for atom in query.atoms.iter().filter(|atom| atom.role == Role::Unequal) {
        conditions.push(atom.keys.iter().map(|key| &query.variables[key.var].name).join(" <> "));
    }
    conditions.extend(query.comparisons.iter().map(|comparison| comparison.text.clone()));
    conditions.extend(query.residuals.iter().map(|residual| residual.text.clone()));
    if !conditions.is_empty() {
        clauses.push(format!("keeps the rows where {}", in_words(conditions)));
    }

    let required = with_role(|role| *role == Role::Set);
    if !required.is_empty() {
        clauses.push(format!("keeps the rows that have a match in {}", table_names(query, &required)));
    }
    let negated = with_role(|role| *role == Role::Negated);
    let negated = negated.iter().map(|&id| query.atoms[id].name.clone());
    let differences = query.differences.iter().map(|atoms| format!("each of {}", table_names(query, atoms)));
    let excluded = negated.chain(differences).unique().join(" or in ");
    if !excluded.is_empty() {
        clauses.push(format!("drops the rows that have a match in {excluded}"));
    }

    match &clauses[..] {
        [others @ .., last] if !others.is_empty() => format!("{}, and {last}.", others.join(", ")),
        _ => format!("{}.", clauses.concat()),
    }
}

/// Returns a sentence for each step of `plan`, in the order in which they run.
pub fn steps(query: &Query, plan: &Plan) -> Vec<String> {
    let inputs = query.atoms.iter().filter(|atom| atom.role != Role::Unequal);
    let mut steps = vec![format!("Read {}.", in_words(inputs.map(|atom| &atom.name).unique()))];

    if query.compares() && plan.avoids_loop() {
        let in_subqueries = query.atoms.iter().flat_map(Atom::range_predicates).map(|predicate| &predicate.text);
        let comparisons = query.comparisons.iter().map(|comparison| &comparison.text).chain(in_subqueries);
        steps.push(format!("Sort the compared values, to answer {} by ranges.", in_words(comparisons)));
    }

    match &plan.branches[..] {
        [only] => steps.extend(branch_steps(query, plan, only)),
        several => steps.push(format!(
            "Split the rows into {} branches by the table that they have no match in, and answer each as listed below.",
            several.len()
        )),
    }

    if let Some(ranking) = &query.ranking {
        steps.push(format!("Select {}.", ranking.text));
    }
    steps.push(result(query));
    steps
}

fn branch_steps(query: &Query, plan: &Plan, branch: &Branch) -> Vec<String> {
    let Some(widening) = branch.useful_widenings(query, plan).first() else {
        return schedule_steps(query, plan, &branch.schedule);
    };
    let addition = |(id, vars): &(AtomId, Vec<Var>)| format!("{} to {}", columns(query, vars), query.atoms[*id].name);
    let fallback = match branch.schedule.summed_onto() {
        _ if query.ranking.is_some() => "enumerate every row",
        Some(_) => "join bag by bag",
        None => "run a nested loop",
    };
    let mut steps = vec![format!(
        "Add {} by a join with the other tables. If that grows too large, {fallback} instead.",
        in_words(widening.additions.iter().map(addition))
    )];
    steps.extend(schedule_steps(query, plan, &widening.schedule));
    steps
}

fn schedule_steps(query: &Query, plan: &Plan, schedule: &Schedule) -> Vec<String> {
    let verb = if query.measures().is_empty() { "Project away" } else { "Aggregate over" };
    let mut steps = Vec::new();
    for step in &schedule.steps {
        steps.push(match step {
            Step::Eliminate(vars) => format!("{verb} {}, without building the join.", columns(query, vars)),
            Step::Join { over, .. } if plan.is_loop_only => format!("Run a nested loop over {}.", columns(query, over)),
            Step::Join { over, keep, .. } => {
                let summed = columns(query, over.iter().filter(|var| !keep.contains(var)));
                format!("{verb} {summed} bag by bag, in the order that the data's degrees favour.")
            }
            Step::Recount(var) => format!("Count each value of {} once.", columns(query, [var])),
        });
    }
    if schedule.tests_enumerated_rows() {
        steps.push("Test the other conditions on each row as it is enumerated.".into());
    } else if schedule.ranked_by_bags.is_some() {
        steps.push(format!("Join {} bag by bag, and store the bags.", columns(query, &schedule.looped)));
    } else if !schedule.looped.is_empty() {
        steps.push(format!("Run a nested loop over {}.", columns(query, &schedule.looped)));
    }
    steps
}

fn result(query: &Query) -> String {
    let aggregates = in_words(query.measures().iter().map(|measure| &measure.name));
    let with_aggregates = if aggregates.is_empty() { String::new() } else { format!(", with {aggregates}") };
    match &query.output {
        _ if query.ranking.is_some() => format!("Return those rows{with_aggregates}."),
        Output::Rows(_) => "Return the rows as they are enumerated, without storing them.".into(),
        Output::Groups { keys, .. } if keys.is_empty() => format!("Return one row{with_aggregates}."),
        Output::Groups { keys, .. } => format!("Return one row for each {}{with_aggregates}.", columns(query, keys)),
    }
}
