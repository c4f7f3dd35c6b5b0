//! Checks the clauses of queries, and the tables in FROM.

use datafusion_common::{Result, not_impl_err};
use sqlparser::ast::{
    Cte, Fetch, FunctionArg, GroupByExpr, Join, JoinConstraint, JoinOperator, ObjectName, OrderByOptions, PipeOperator,
    Query, Select, SelectItem, SetExpr, TableAlias, TableFactor, TableFunctionArgs, TableSample, TableSampleKind,
    WildcardAdditionalOptions,
};

use super::{PIVOT, refuse_any};

pub fn check_query(query: &Query) -> Result<()> {
    // There are no transactions, so a lock such as FOR UPDATE has nothing to wait for.
    let Query {
        with,
        body,
        order_by: _,
        limit_clause: _,
        fetch,
        locks: _,
        for_clause,
        settings,
        format_clause,
        pipe_operators,
    } = query;
    refuse_any([
        (for_clause.is_some(), "FOR XML, FOR JSON and FOR BROWSE"),
        (settings.is_some(), "SETTINGS in a query; use SET"),
        (format_clause.is_some(), "FORMAT in a query; use COPY"),
    ])?;
    if let Some(Fetch { with_ties, percent, quantity: _ }) = fetch {
        refuse_any([
            (*with_ties, "FETCH … WITH TIES; use QUALIFY rank() OVER (ORDER BY …) <= n"),
            (*percent, "FETCH … PERCENT; use QUALIFY cume_dist() OVER (ORDER BY …) <= fraction"),
        ])?;
    }

    for cte in with.iter().flat_map(|with| &with.cte_tables) {
        let Cte { alias, query: _, from, materialized: _, closing_paren_token: _ } = cte;
        refuse_any([(from.is_some(), "FROM directly after a CTE")])?;
        check_alias(Some(alias))?;
    }
    check_body(body)?;
    pipe_operators.iter().try_for_each(check_pipe_operator)
}

#[recursive::recursive]
fn check_body(body: &SetExpr) -> Result<()> {
    match body {
        SetExpr::Select(_) | SetExpr::Query(_) | SetExpr::Values(_) => Ok(()),
        SetExpr::SetOperation { left, right, op: _, set_quantifier: _ } => check_body(left).and(check_body(right)),
        SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_) => {
            not_impl_err!("INSERT, UPDATE, DELETE or MERGE inside a query")
        }
        SetExpr::Table(table) => not_impl_err!("{table} in this place; write SELECT * FROM"),
    }
}

/// The binder refuses by name each operator after `|>` that it does not know.
fn check_pipe_operator(operator: &PipeOperator) -> Result<()> {
    match operator {
        PipeOperator::Aggregate { full_table_exprs, group_by_expr } => {
            let mut orders = full_table_exprs.iter().chain(group_by_expr).map(|item| item.order_by);
            let is_ordered = orders.any(|order| order != OrderByOptions::default());
            refuse_any([(is_ordered, "ASC and DESC in |> AGGREGATE; add |> ORDER BY")])
        }
        PipeOperator::Select { exprs } | PipeOperator::Extend { exprs } => exprs.iter().try_for_each(check_item),
        PipeOperator::Join(join) => check_join(join),
        _ => Ok(()),
    }
}

pub fn check_select(select: &Select) -> Result<()> {
    let Select {
        select_token: _,
        flavor: _,
        distinct: _,
        selection: _,
        having: _,
        named_window: _,
        qualify: _,
        window_before_qualify: _,
        top_before_distinct: _,
        // These are hints about the plan.
        optimizer_hints: _,
        select_modifiers: _,
        distribute_by: _,
        projection,
        from,
        group_by,
        top,
        exclude,
        into,
        lateral_views,
        prewhere,
        connect_by,
        cluster_by,
        sort_by,
        value_table_mode,
    } = select;
    let modifies_all = matches!(group_by, GroupByExpr::All(modifiers) if !modifiers.is_empty());
    refuse_any([
        (top.is_some(), "TOP; use LIMIT"),
        (exclude.is_some(), "EXCLUDE anywhere but after *"),
        (into.is_some(), "INTO anywhere but in a statement's first SELECT"),
        (!lateral_views.is_empty(), "LATERAL VIEW; put unnest(…) in FROM"),
        (prewhere.is_some(), "PREWHERE; use WHERE"),
        (!connect_by.is_empty(), "CONNECT BY; use WITH RECURSIVE"),
        (!cluster_by.is_empty() || !sort_by.is_empty(), "CLUSTER BY and SORT BY; use ORDER BY"),
        (value_table_mode.is_some(), "SELECT AS STRUCT and SELECT AS VALUE"),
        (modifies_all, "ROLLUP, CUBE or TOTALS after GROUP BY ALL; list the keys"),
    ])?;
    projection.iter().try_for_each(check_item)?;
    from.iter().flat_map(|table| &table.joins).try_for_each(check_join)
}

fn check_item(item: &SelectItem) -> Result<()> {
    let (SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options)) = item else { return Ok(()) };
    let WildcardAdditionalOptions {
        wildcard_token: _,
        opt_exclude: _,
        opt_except: _,
        opt_replace: _,
        opt_ilike,
        opt_rename,
        opt_alias,
    } = options;
    refuse_any([
        (opt_ilike.is_some(), "* ILIKE"),
        (opt_rename.is_some(), "* RENAME; use EXCLUDE, and list the column with its new name"),
        (opt_alias.is_some(), "an alias for *"),
    ])
}

fn check_join(Join { relation: _, global: _, join_operator }: &Join) -> Result<()> {
    use JoinOperator::{
        Anti, ArrayJoin, AsOf, CrossApply, CrossJoin, FullOuter, Inner, InnerArrayJoin, Join, Left, LeftAnti,
        LeftArrayJoin, LeftOuter, LeftSemi, OuterApply, Right, RightAnti, RightOuter, RightSemi, Semi, StraightJoin,
    };
    match join_operator {
        Join(_) | Inner(_) | Left(_) | LeftOuter(_) | Right(_) | RightOuter(_) | FullOuter(_) => Ok(()),
        Semi(_) | LeftSemi(_) | RightSemi(_) | Anti(_) | LeftAnti(_) | RightAnti(_) => Ok(()),
        CrossJoin(JoinConstraint::None) | CrossApply | OuterApply => Ok(()),
        CrossJoin(_) => not_impl_err!("a condition on CROSS JOIN"),
        AsOf { .. } => not_impl_err!("MATCH_CONDITION; put the comparison in ON"),
        StraightJoin(_) => not_impl_err!("STRAIGHT_JOIN; use JOIN"),
        ArrayJoin | LeftArrayJoin | InnerArrayJoin => not_impl_err!("ARRAY JOIN; put unnest(…) in FROM"),
    }
}

pub fn check_table(factor: &TableFactor) -> Result<()> {
    match factor {
        TableFactor::Table {
            name,
            alias,
            args,
            version,
            partitions,
            json_path,
            sample,
            with_ordinality,
            with_hints: _,
            index_hints: _,
        } => {
            refuse_any([
                (version.is_some(), "a table as of another time"),
                (!partitions.is_empty(), "PARTITION after a table; filter on its key"),
                (json_path.is_some(), "a JSON path after a table"),
                (*with_ordinality && args.is_none(), "WITH ORDINALITY after a table; use row_number()"),
            ])?;
            if let Some(TableFunctionArgs { args, settings }) = args {
                refuse_any([(settings.is_some(), "SETTINGS in a table function")])?;
                check_table_function(name, args)?;
            }
            check_sample(sample.as_ref())?;
            check_alias(alias.as_ref())
        }
        TableFactor::Derived { lateral: _, subquery: _, alias, sample } => {
            check_sample(sample.as_ref())?;
            check_alias(alias.as_ref())
        }
        TableFactor::Function { lateral: _, name, args, with_ordinality: _, alias } => {
            check_table_function(name, args)?;
            check_alias(alias.as_ref())
        }
        TableFactor::UNNEST { alias, array_exprs: _, with_offset, with_offset_alias: _, with_ordinality: _ } => {
            refuse_any([(*with_offset, "WITH OFFSET; use WITH ORDINALITY")])?;
            check_alias(alias.as_ref())
        }
        TableFactor::NestedJoin { table_with_joins, alias } => {
            table_with_joins.joins.iter().try_for_each(check_join)?;
            check_alias(alias.as_ref())
        }
        TableFactor::Pivot { .. } | TableFactor::Unpivot { .. } => not_impl_err!("{PIVOT}"),
        TableFactor::TableFunction { .. } => not_impl_err!("TABLE(…); call the function directly"),
        TableFactor::JsonTable { .. } | TableFactor::OpenJsonTable { .. } => not_impl_err!("JSON_TABLE and OPENJSON"),
        TableFactor::MatchRecognize { .. } => not_impl_err!("MATCH_RECOGNIZE"),
        TableFactor::XmlTable { .. } => not_impl_err!("XMLTABLE"),
        TableFactor::SemanticView { .. } => not_impl_err!("SEMANTIC_VIEW"),
    }
}

/// The binder would drop the names of arguments, and all parts of the function's name but one.
fn check_table_function(name: &ObjectName, arguments: &[FunctionArg]) -> Result<()> {
    let has_names = arguments.iter().any(|argument| !matches!(argument, FunctionArg::Unnamed(_)));
    refuse_any([
        (name.0.len() > 1, &format!("a schema in the name of the table function {name}")),
        (has_names, &format!("named arguments for {name}")),
    ])
}

fn check_sample(sample: Option<&TableSampleKind>) -> Result<()> {
    let Some(TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) = sample else {
        return Ok(());
    };
    // The parser has given every sample that it understood a unit, and no method.
    let TableSample { modifier: _, name, quantity, seed, bucket, offset } = sample.as_ref();
    let has_unit = quantity.as_ref().is_some_and(|quantity| quantity.unit.is_some());
    if !has_unit || name.is_some() || seed.is_some() || bucket.is_some() || offset.is_some() {
        return not_impl_err!("{sample}; write TABLESAMPLE (n ROWS) or TABLESAMPLE (n PERCENT)");
    }
    Ok(())
}

fn check_alias(alias: Option<&TableAlias>) -> Result<()> {
    let Some(TableAlias { explicit: _, name: _, columns, at }) = alias else { return Ok(()) };
    refuse_any([
        (columns.iter().any(|column| column.data_type.is_some()), "types in the column list of an alias; use CAST"),
        (at.is_some(), "AT after an alias; use WITH ORDINALITY"),
    ])
}
