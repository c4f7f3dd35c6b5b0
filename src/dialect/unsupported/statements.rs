//! Checks the clauses of statements other than queries.

use datafusion_common::{Result, not_impl_err};
use itertools::Itertools;
use sqlparser::ast::{
    ColumnDef, ColumnOption, CreateTableOptions, CreateView, Delete, FromTable, Insert, ObjectType, SchemaName,
    Statement, TableConstraint, TableFactor, TableWithJoins, Update,
};

use super::expressions::check_collation;
use super::{INDEXES, refuse_any};
use crate::compat::syntax::build::simple_name;

const UPSERT: &str = "ON CONFLICT, OR REPLACE and OR IGNORE, since keys are not enforced";
const RETURNING: &str = "RETURNING; run a SELECT before or after the change";

pub fn check(statement: &Statement) -> Result<()> {
    match statement {
        Statement::Insert(insert) => check_insert(insert),
        Statement::Update(update) => check_update(update),
        Statement::Delete(delete) => check_delete(delete),
        Statement::CreateView(create) => check_view(create),
        // The binder takes the rest of CREATE TABLE apart without `..`, and refuses all that it does not apply.
        Statement::CreateTable(create) => {
            refuse_any([(create.table_options != CreateTableOptions::None, "options in CREATE TABLE")])?;
            check_columns(&create.columns, &create.constraints)
        }
        Statement::CreateSchema { schema_name, if_not_exists: _, with, options, default_collate_spec, clone } => {
            refuse_any([
                (!matches!(schema_name, SchemaName::Simple(_)), "AUTHORIZATION"),
                (with.is_some() || options.is_some(), "options in CREATE SCHEMA"),
                (default_collate_spec.is_some(), "DEFAULT COLLATE"),
                (clone.is_some(), "CLONE"),
            ])
        }
        // CREATE DATABASE has some twenty options, and each of them would be printed after the name.
        Statement::CreateDatabase { db_name, .. } => {
            refuse_any([(!statement.to_string().ends_with(&format!(" {db_name}")), "options in CREATE DATABASE")])
        }
        // A view is bound anew by each query, so nothing depends on a table, and CASCADE has nothing to drop.
        Statement::Drop {
            object_type,
            names,
            if_exists: _,
            cascade: _,
            restrict: _,
            purge: _,
            temporary: _,
            table,
        } => {
            let is_known = matches!(object_type, ObjectType::Table | ObjectType::View | ObjectType::Schema);
            refuse_any([
                (!is_known, &format!("DROP {object_type}")),
                (names.len() > 1, "DROP of several objects; write one statement for each"),
                (table.is_some(), "DROP … ON"),
            ])
        }
        Statement::Merge(_) => not_impl_err!("MERGE; use UPDATE … FROM, and INSERT … WHERE NOT EXISTS"),
        Statement::CreateFunction(_) | Statement::CreateMacro { .. } => not_impl_err!("functions and macros in SQL"),
        // The binder applies or refuses each part of these.
        Statement::Query(_)
        | Statement::Truncate(_)
        | Statement::Set(_)
        | Statement::Prepare { .. }
        | Statement::Execute { .. }
        | Statement::Deallocate { .. }
        | Statement::DropFunction(_)
        | Statement::Explain { .. }
        | Statement::ExplainTable { .. }
        | Statement::ShowTables { .. }
        | Statement::ShowColumns { .. }
        | Statement::ShowCreate { .. }
        | Statement::ShowFunctions { .. }
        | Statement::ShowVariable { .. } => Ok(()),
        other => not_impl_err!("the statement {}", other.to_string().split(' ').take(3).join(" ")),
    }
}

/// Checks the definitions in the parentheses of CREATE TABLE.
pub fn check_columns(columns: &[ColumnDef], constraints: &[TableConstraint]) -> Result<()> {
    for ColumnDef { name, data_type: _, options } in columns {
        for definition in options {
            check_column_option(&definition.option, &name.value)?;
        }
    }
    for constraint in constraints {
        match constraint {
            TableConstraint::PrimaryKey(_) | TableConstraint::Unique(_) => {}
            TableConstraint::Check(_) => return not_impl_err!("CHECK, since it would not be enforced"),
            TableConstraint::ForeignKey(_) => return not_impl_err!("FOREIGN KEY, since it would not be enforced"),
            TableConstraint::Index(_)
            | TableConstraint::FulltextOrSpatial(_)
            | TableConstraint::PrimaryKeyUsingIndex(_)
            | TableConstraint::UniqueUsingIndex(_) => return not_impl_err!("{INDEXES}"),
        }
    }
    Ok(())
}

fn check_column_option(option: &ColumnOption, column: &str) -> Result<()> {
    match option {
        ColumnOption::Null | ColumnOption::NotNull | ColumnOption::Default(_) | ColumnOption::Comment(_) => Ok(()),
        // Keys may be declared. The manual says that they are not enforced, and no plan relies on them.
        ColumnOption::PrimaryKey(_) | ColumnOption::Unique(_) => Ok(()),
        ColumnOption::Collation(name) => check_collation(name),
        ColumnOption::CharacterSet(name) if simple_name(name).starts_with("utf8") => Ok(()),
        // ASC and DESC give the order of a key's index.
        ColumnOption::DialectSpecific(_) if ["ASC", "DESC"].contains(&option.to_string().as_str()) => Ok(()),
        ColumnOption::Check(_) => not_impl_err!("CHECK on {column}, since it would not be enforced"),
        ColumnOption::ForeignKey(_) => not_impl_err!("REFERENCES on {column}, since it would not be enforced"),
        ColumnOption::Generated { .. } | ColumnOption::Materialized(_) | ColumnOption::Alias(_) => {
            not_impl_err!("the GENERATED column {column}; compute it in a view, or as you insert")
        }
        ColumnOption::CharacterSet(_)
        | ColumnOption::DialectSpecific(_)
        | ColumnOption::Ephemeral(_)
        | ColumnOption::Identity(_)
        | ColumnOption::Invisible
        | ColumnOption::OnConflict(_)
        | ColumnOption::OnUpdate(_)
        | ColumnOption::Options(_)
        | ColumnOption::Policy(_)
        | ColumnOption::Srid(_)
        | ColumnOption::Tags(_) => not_impl_err!("{option} on the column {column}"),
    }
}

fn check_view(create: &CreateView) -> Result<()> {
    let CreateView {
        name: _,
        query: _,
        or_replace: _,
        or_alter: _,
        if_not_exists: _,
        name_before_not_exists: _,
        temporary: _,
        columns,
        materialized,
        secure,
        options,
        cluster_by,
        comment,
        with_no_schema_binding,
        copy_grants,
        to,
        params,
    } = create;
    let has_options = *options != CreateTableOptions::None || params.is_some() || comment.is_some() || to.is_some();
    refuse_any([
        (*materialized, "MATERIALIZED VIEW; use CREATE TABLE … AS"),
        (*secure, "SECURE VIEW"),
        (has_options || !cluster_by.is_empty() || *with_no_schema_binding || *copy_grants, "options in CREATE VIEW"),
        (
            columns.iter().any(|column| column.data_type.is_some() || column.options.is_some()),
            "types and options for the columns of a view",
        ),
    ])
}

fn check_insert(insert: &Insert) -> Result<()> {
    let Insert {
        insert_token: _,
        into: _,
        has_table_keyword: _,
        table: _,
        columns: _,
        source: _,
        or,
        ignore,
        on,
        replace_into,
        returning,
        output,
        table_alias,
        insert_alias,
        // The binder refuses these by name.
        overwrite: _,
        optimizer_hints: _,
        assignments: _,
        partitioned: _,
        after_columns: _,
        priority: _,
        settings: _,
        format_clause: _,
        multi_table_insert_type: _,
        multi_table_into_clauses: _,
        multi_table_when_clauses: _,
        multi_table_else_clause: _,
    } = insert;
    refuse_any([
        (or.is_some() || *ignore || on.is_some() || *replace_into, UPSERT),
        (returning.is_some() || output.is_some(), RETURNING),
        (table_alias.is_some() || insert_alias.is_some(), "an alias in INSERT"),
    ])
}

fn check_update(update: &Update) -> Result<()> {
    let Update {
        update_token: _,
        optimizer_hints: _,
        assignments: _,
        from: _,
        selection: _,
        table,
        returning,
        output,
        or,
        order_by,
        limit,
    } = update;
    refuse_any([
        (or.is_some(), UPSERT),
        (returning.is_some() || output.is_some(), RETURNING),
        (!order_by.is_empty() || limit.is_some(), "ORDER BY and LIMIT in UPDATE; pick the rows in a subquery"),
        (!is_plain_table(table), "UPDATE of anything but one table; name other tables in FROM"),
    ])
}

fn check_delete(delete: &Delete) -> Result<()> {
    let Delete {
        delete_token: _,
        optimizer_hints: _,
        selection: _,
        tables,
        from: FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from),
        using,
        returning,
        output,
        order_by,
        limit,
    } = delete;
    let has_one_target = tables.is_empty() && matches!(&from[..], [table] if is_plain_table(table));
    refuse_any([
        (returning.is_some() || output.is_some(), RETURNING),
        (!order_by.is_empty(), "ORDER BY in DELETE; pick the rows in a subquery"),
        (limit.is_some() && using.is_some(), "LIMIT in DELETE … USING; pick the rows in a subquery"),
        (!has_one_target, "DELETE from anything but one table; name other tables in USING"),
    ])
}

/// Whether `target` is a table's name with at most an alias, which renames no column.
fn is_plain_table(target: &TableWithJoins) -> bool {
    let TableFactor::Table { alias, args: None, sample: None, .. } = &target.relation else { return false };
    target.joins.is_empty() && alias.as_ref().is_none_or(|alias| alias.columns.is_empty())
}
