//! Takes a statement from text to a logical plan, over its tables and views as they are now.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::catalog::{
    CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList, MemorySchemaProvider, SchemaProvider,
    TableProvider,
};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{self, DdlStatement, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion_common::{ResolvedTableReference, ScalarValue, TableReference, plan_err};
use futures::FutureExt;
use futures::future::BoxFuture;
use itertools::Itertools;

use super::change::{disguise_delete, restore_delete};
use super::copy::choose_format;
use super::files::{file_calls, open_call, show_user_tables};
use super::values::mend_values;
use super::view::{Source, View};
use crate::catalog::{Catalog, TypeConflict, culprits};
use crate::compat::syntax::{Tables, mend, parse, referenced_tables};
use crate::error::{Error, ErrorKind, Result};

type Table = Arc<dyn TableProvider>;

/// Binds one statement, and the views that it reads.
pub struct Binder<'a> {
    state: &'a SessionState,
    catalog: &'a Arc<Catalog>,
    /// Each name is looked up once, so it means one table throughout the statement.
    found: HashMap<ResolvedTableReference, Result<Option<Table>>>,
    /// The statement, and those of the views that it reads.
    texts: Vec<Arc<str>>,
}

impl<'a> Binder<'a> {
    pub fn new(state: &'a SessionState, catalog: &'a Arc<Catalog>) -> Self {
        Self { state, catalog, found: HashMap::new(), texts: Vec::new() }
    }

    /// The cells that made text of the files' columns that the statement names.
    pub fn suspects(&self) -> Vec<TypeConflict> {
        let all = self.found.values().flatten().flatten().flat_map(|table| culprits(table.as_ref()));
        all.filter(|culprit| self.texts.iter().any(|sql| culprit.is_named_in(sql))).cloned().sorted().dedup().collect()
    }

    /// None if the text is only comments.
    pub async fn plan(&mut self, source: &Source) -> Result<Option<LogicalPlan>> {
        let mut state = Cow::Borrowed(self.state);
        if !Arc::ptr_eq(&source.options, state.config_options()) {
            *state.to_mut().config_mut().options_mut() = source.options.as_ref().clone();
        }
        let Some(mut statement) = parse(&source.sql, source.options.sql_parser.dialect)? else { return Ok(None) };
        self.texts.push(Arc::clone(&source.sql));
        show_user_tables(&mut statement)?;
        let calls = file_calls(&mut statement, self.catalog)?;
        let mut tables = self.columns(&mut statement, &state).await?;
        for call in &calls {
            let table = open_call(call, self.catalog).await?;
            tables
                .own
                .insert(call.name.clone(), table.schema().fields().iter().map(|field| field.name().clone()).collect());
            self.found.insert(resolve(TableReference::bare(call.name.as_str()), &state), Ok(Some(table)));
        }
        mend(&mut statement, &tables, &state)?;
        if let Statement::CopyTo(statement) = &mut statement {
            choose_format(statement);
        }
        let is_disguised = disguise_delete(&mut statement);

        let (mut named, mut missing, mut fault) = (HashMap::new(), Vec::new(), None);
        for reference in state.resolve_table_references(&statement)? {
            let name = resolve(reference, &state);
            match self.table(&name).await {
                Ok(Some(table)) => _ = named.insert(name, table),
                Ok(None) => missing.push(name),
                Err(error) => fault = fault.or(Some(error)),
            }
        }
        if fault.is_some() || !calls.is_empty() || named.values().any(|table| table.is::<View>()) {
            confine(state.to_mut(), named)?;
        }
        // A table that cannot be read is no fault if the statement only replaces it.
        let plan = crate::compat::scalars::bind(&state, statement).await;
        let mut plan = plan.map_err(|error| fault.unwrap_or_else(|| self.naming_file(error.into(), &missing)))?;
        if is_disguised {
            restore_delete(&mut plan);
        }
        Ok(Some(with_parameters(mend_values(plan)?, source.parameters.clone())?))
    }

    /// If `error` is that one of `missing` is not found, and a file has its name, says why that is no table.
    fn naming_file(&self, error: Error, missing: &[ResolvedTableReference]) -> Error {
        let name = missing.iter().find(|name| error.to_string() == format!("table '{name}' not found"));
        name.filter(|name| &*name.schema == "public")
            .and_then(|name| self.catalog.why_missing(&name.table))
            .unwrap_or(error)
    }

    /// The table `name`. A view is bound afresh.
    pub fn table<'b>(&'b mut self, name: &'b ResolvedTableReference) -> BoxFuture<'b, Result<Option<Table>>> {
        async move {
            if let Some(known) = self.found.get(name) {
                return known.clone();
            }
            let Ok(schema) = self.state.schema_for_ref(name.clone()) else { return Ok(None) };
            let mut table = schema.table(&name.table).await.map_err(Error::from);
            if let Ok(Some(stale)) = &table
                && let Some(view) = stale.downcast_ref::<View>()
            {
                table = self.view(name, &view.source).await.map(Some).map_err(|error| in_view(&name.table, &error));
            }
            self.found.insert(name.clone(), table.clone());
            table
        }
        .boxed()
    }

    /// The view that `source` creates, which is called `name`.
    pub async fn view(&mut self, name: &ResolvedTableReference, source: &Source) -> Result<Table> {
        let cycle = Error::new(ErrorKind::Invalid, format!("the view {} would read itself", name.table));
        self.found.insert(name.clone(), Err(cycle));
        let plan = match self.plan(source).await? {
            Some(LogicalPlan::Statement(logical_expr::Statement::Prepare(prepare))) => {
                Some(Arc::unwrap_or_clone(prepare.input))
            }
            plan => plan,
        };
        let Some(LogicalPlan::Ddl(DdlStatement::CreateView(create))) = plan else {
            return Err(Error::new(ErrorKind::Internal, format!("internal error: {name} has no CREATE VIEW")));
        };
        Ok(Arc::new(View::new(source.clone(), create)?))
    }

    /// The columns of the tables that `statement` may mean. One that cannot be read has none.
    async fn columns(&mut self, statement: &mut Statement, state: &SessionState) -> Result<Tables> {
        let columns = |table: Result<Option<Table>>| -> Vec<String> {
            let schema = table.ok().flatten().map(|table| table.schema());
            schema.iter().flat_map(|schema| schema.fields()).map(|field| field.name().clone()).collect()
        };
        // To bind a view that a CTE hides could find a cycle where there is none.
        let read = state.resolve_table_references(statement)?;
        let read: BTreeSet<_> = read.iter().map(|reference| reference.table().to_lowercase()).collect();
        let (mut tables, mut own) = (Tables::default(), HashMap::new());
        for name in referenced_tables(statement)? {
            let Ok(reference) = object_name_to_table_reference(name.clone(), true) else { continue };
            let resolved = resolve(reference, state);
            let folded = resolved.table.to_lowercase();
            match state.schema_for_ref(resolved.clone()) {
                Ok(schema) if std::ptr::addr_eq(Arc::as_ptr(&schema), Arc::as_ptr(self.catalog)) => {
                    own.insert(folded, resolved);
                }
                Ok(_) if read.contains(&folded) => _ = tables.others.insert(name, columns(self.table(&resolved).await)),
                _ => _ = tables.others.insert(name, Vec::new()),
            }
        }
        for name in self.catalog.table_names() {
            let folded = name.to_lowercase();
            let Some(place) = own.get(&folded) else { continue };
            let resolved = ResolvedTableReference { table: name.as_str().into(), ..place.clone() };
            let table = if read.contains(&folded) { self.table(&resolved).await } else { Ok(None) };
            tables.own.insert(name, columns(table));
        }
        Ok(tables)
    }
}

pub fn resolve(name: TableReference, state: &SessionState) -> ResolvedTableReference {
    let defaults = &state.config_options().catalog;
    name.resolve(&defaults.default_catalog, &defaults.default_schema)
}

/// `error` without its location, which is in another statement's text.
fn in_view(name: &str, error: &Error) -> Error {
    let error = error.clone().suggesting_table(Vec::new);
    Error::new(error.kind(), format!("in the view {name}: {error}"))
}

/// Makes `tables` the only ones that `state` has.
fn confine(state: &mut SessionState, tables: HashMap<ResolvedTableReference, Table>) -> Result<()> {
    let catalogs = MemoryCatalogProviderList::new();
    for (name, table) in tables {
        let catalog = catalogs.catalog(&name.catalog).unwrap_or_else(|| Arc::new(MemoryCatalogProvider::new()));
        let schema = catalog.schema(&name.schema).unwrap_or_else(|| Arc::new(MemorySchemaProvider::new()));
        schema.register_table(name.table.to_string(), table)?;
        catalog.register_schema(&name.schema, schema)?;
        catalogs.register_catalog(name.catalog.to_string(), catalog);
    }
    state.register_catalog_list(Arc::new(catalogs));
    // Its tables are among those given, and describe the real catalog.
    state.config_mut().options_mut().catalog.information_schema = false;
    Ok(())
}

pub fn with_parameters(plan: LogicalPlan, parameters: Vec<ScalarValue>) -> datafusion_common::Result<LogicalPlan> {
    if matches!(plan, LogicalPlan::Statement(_)) && parameters.is_empty() {
        return Ok(plan);
    }
    let wanted =
        plan.get_parameter_names()?.iter().filter_map(|name| name.strip_prefix('$')?.parse().ok()).max().unwrap_or(0);
    match parameters.len() {
        given if given != wanted => plan_err!("the statement takes {wanted} parameters, but was given {given}"),
        0 => Ok(plan),
        _ => plan.with_param_values(parameters),
    }
}
