//! Takes a statement from text to a logical plan, over its tables and views as they are now.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::catalog::{
    CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList, MemorySchemaProvider, TableProvider,
};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{self, DdlStatement, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion_common::{ResolvedTableReference, ScalarValue, TableReference, plan_err};
use futures::FutureExt;
use futures::future::BoxFuture;
use itertools::Itertools;

use super::change::restore_delete;
use super::copy::choose_format;
use super::files::{file_calls, open_call};
use super::values::{fill_defaults, rewrite_values};
use super::view::{Source, View};
use crate::catalog::{Catalog, TypeConflict, type_conflicts};
use crate::compat;
use crate::dialect::{self, Extras, Tables};
use crate::error::{Error, ErrorKind, Result};

pub type Table = Arc<dyn TableProvider>;

/// A statement's logical plan, with what the statement says beyond it.
pub struct Planned {
    pub plan: LogicalPlan,
    pub extras: Extras,
}

/// Binds one statement, and the views that it reads.
pub struct Binder<'a> {
    state: &'a SessionState,
    catalog: &'a Arc<Catalog>,
    /// The outcome of looking up each name. A name is looked up once, so it means one table throughout the statement.
    found: HashMap<ResolvedTableReference, Result<Option<Table>>>,
    /// The text of the statement, and of the views that it reads.
    texts: Vec<Arc<str>>,
}

impl<'a> Binder<'a> {
    pub fn new(state: &'a SessionState, catalog: &'a Arc<Catalog>) -> Self {
        Self { state, catalog, found: HashMap::new(), texts: Vec::new() }
    }

    /// The cells that turned a file's column into text, for the columns that the statement names.
    pub fn type_conflicts(&self) -> Vec<TypeConflict> {
        let all = self.found.values().flatten().flatten().flat_map(|table| type_conflicts(table.as_ref()));
        let is_named = |conflict: &&TypeConflict| self.texts.iter().any(|sql| conflict.is_named_in(sql));
        all.filter(is_named).cloned().sorted().dedup().collect()
    }

    /// Returns `None` if the text has only comments.
    pub async fn plan(&mut self, source: &Source) -> Result<Option<Planned>> {
        // A view is bound under the settings that it was created under.
        let mut state = Cow::Borrowed(self.state);
        if !Arc::ptr_eq(&source.options, state.config_options()) {
            *state.to_mut().config_mut().options_mut() = source.options.as_ref().clone();
        }
        let Some(mut statement) = dialect::parse(&source.sql, source.options.sql_parser.dialect)? else {
            return Ok(None);
        };
        self.texts.push(Arc::clone(&source.sql));

        let calls = file_calls(&mut statement, self.catalog)?;
        let extras = dialect::simplify(&mut statement, &state)?;
        let mut tables = self.columns_of_tables(&mut statement, source, &state).await?;
        for call in &calls {
            let table = open_call(call, self.catalog).await?;
            tables.in_catalog.insert(call.name.clone(), column_names(&table));
            self.found.insert(resolve(TableReference::bare(call.name.as_str()), &state), Ok(Some(table)));
        }
        dialect::resolve(&mut statement, &tables, &state)?;
        if let Statement::CopyTo(statement) = &mut statement {
            choose_format(statement);
        }

        let mut plan = self.bind(statement, source, state, !calls.is_empty()).await?;
        if extras.is_delete {
            restore_delete(&mut plan);
        }
        let plan = rewrite_values(fill_defaults(plan)?)?;
        Ok(Some(Planned { plan: with_parameters(plan, source.parameters.clone())?, extras }))
    }

    /// Has DataFusion bind `statement`, over the tables that this binder finds for its names.
    async fn bind(
        &mut self,
        statement: Statement,
        source: &Source,
        mut state: Cow<'_, SessionState>,
        reads_paths: bool,
    ) -> Result<LogicalPlan> {
        let mut tables = HashMap::new();
        let mut missing = Vec::new();
        let mut unreadable = None;
        let mut is_listed = false;
        for reference in state.resolve_table_references(&statement)? {
            let name = resolve(reference, &state);
            if &*name.schema == "information_schema" && !std::mem::replace(&mut is_listed, true) {
                self.catalog.check_listing()?;
            }
            match self.table_for(source, &name).await {
                Ok(Some(table)) => _ = tables.insert(name, table),
                Ok(None) => missing.push(name),
                Err(error) => _ = unreadable.get_or_insert(error),
            }
        }
        // In these cases DataFusion would not find the same tables in the catalog.
        let reads_views = tables.values().any(|table| table.is::<View>());
        if unreadable.is_some() || reads_paths || reads_views || !source.local_tables.is_empty() {
            replace_catalog(state.to_mut(), tables)?;
        }

        // A table that cannot be read does no harm if the statement only replaces it.
        let plan = compat::scalars::bind(&state, statement).await;
        let plan = plan.map_err(|error| unreadable.unwrap_or_else(|| self.explain_missing(error.into(), &missing)))?;
        if let Some(name) = created_or_dropped(&plan)
            && source.local_table(&resolve(name.clone(), &state)).is_some()
        {
            let message = format!("{name} was given by with_table, so SQL cannot create or drop a table of that name");
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(plan)
    }

    /// If `error` says that one of `missing` is not found, and a file has that name, says why the file is no table.
    fn explain_missing(&self, error: Error, missing: &[ResolvedTableReference]) -> Error {
        match missing.iter().find(|name| error.missing_table() == Some(&name.to_string())) {
            Some(name) if &*name.schema == "public" => self.catalog.why_missing(&name.table).unwrap_or(error),
            _ => error,
        }
    }

    /// The table that `name` means in `source`.
    async fn table_for(&mut self, source: &Source, name: &ResolvedTableReference) -> Result<Option<Table>> {
        match source.local_table(name) {
            Some(table) => Ok(Some(Arc::clone(table))),
            None => self.table(name).await,
        }
    }

    /// The table `name` of the catalog. A view is bound again, so that it reads its tables as they are now.
    pub fn table<'b>(&'b mut self, name: &'b ResolvedTableReference) -> BoxFuture<'b, Result<Option<Table>>> {
        async move {
            if let Some(known) = self.found.get(name) {
                return known.clone();
            }
            let Ok(schema) = self.state.schema_for_ref(name.clone()) else { return Ok(None) };
            let mut table = schema.table(&name.table).await.map_err(Error::from);
            if let Ok(Some(stored)) = &table
                && let Some(view) = stored.downcast_ref::<View>()
            {
                table = self.view(name, &view.source).await.map(Some).map_err(|error| in_view(&name.table, &error));
            }
            self.found.insert(name.clone(), table.clone());
            table
        }
        .boxed()
    }

    /// Binds the view `name`, which `source` creates.
    pub async fn view(&mut self, name: &ResolvedTableReference, source: &Source) -> Result<Table> {
        // A view that reads itself, directly or not, finds this error under its name.
        let cycle = Error::new(ErrorKind::Invalid, format!("the view {} would read itself", name.table));
        self.found.insert(name.clone(), Err(cycle));

        let plan = self.plan(source).await?.map(|planned| match planned.plan {
            LogicalPlan::Statement(logical_expr::Statement::Prepare(prepare)) => Arc::unwrap_or_clone(prepare.input),
            plan => plan,
        });
        let Some(LogicalPlan::Ddl(DdlStatement::CreateView(create))) = plan else {
            return Err(Error::new(ErrorKind::Internal, format!("internal error: {name} has no CREATE VIEW")));
        };
        Ok(Arc::new(View::new(source.clone(), create)?))
    }

    /// The columns of each table that a name in `statement` may mean, in any letter case.
    async fn columns_of_tables(
        &mut self,
        statement: &mut Statement,
        source: &Source,
        state: &SessionState,
    ) -> Result<Tables> {
        // DataFusion's list leaves out the names that CTEs hide. To bind such a view could find a false cycle.
        let read = state.resolve_table_references(statement)?;
        let read: BTreeSet<_> = read.iter().map(|reference| reference.table().to_lowercase()).collect();
        let catalog = self.catalog;
        let mut columns_of = async |name: &ResolvedTableReference| {
            if read.contains(&name.table.to_lowercase())
                && let Ok(Some(table)) = self.table_for(source, name).await
            {
                return column_names(&table);
            }
            Vec::new()
        };

        let mut tables = Tables::default();
        let mut in_catalog = HashMap::new();
        for written in dialect::referenced_tables(statement)? {
            let Ok(reference) = object_name_to_table_reference(written.clone(), true) else { continue };
            let name = resolve(reference, state);
            if state.schema_for_ref(name.clone()).is_ok_and(|schema| schema.is::<Catalog>()) {
                in_catalog.insert(name.table.to_lowercase(), name);
            } else {
                tables.elsewhere.insert(written, columns_of(&name).await);
            }
        }
        let names = catalog.names_like(&in_catalog.keys().cloned().collect_vec())?;
        for table in source.local_tables.names_over(names) {
            let Some(written) = in_catalog.get(&table.to_lowercase()) else { continue };
            let name = ResolvedTableReference { table: table.as_str().into(), ..written.clone() };
            tables.in_catalog.insert(table, columns_of(&name).await);
        }
        Ok(tables)
    }
}

/// `name` with its catalog and its schema.
pub fn resolve(name: TableReference, state: &SessionState) -> ResolvedTableReference {
    let defaults = &state.config_options().catalog;
    name.resolve(&defaults.default_catalog, &defaults.default_schema)
}

fn column_names(table: &Table) -> Vec<String> {
    table.schema().fields().iter().map(|field| field.name().clone()).collect()
}

fn created_or_dropped(plan: &LogicalPlan) -> Option<&TableReference> {
    match plan {
        LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => Some(&create.name),
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => Some(&create.name),
        LogicalPlan::Ddl(DdlStatement::CreateView(create)) => Some(&create.name),
        LogicalPlan::Ddl(DdlStatement::DropTable(drop)) => Some(&drop.name),
        LogicalPlan::Ddl(DdlStatement::DropView(drop)) => Some(&drop.name),
        _ => None,
    }
}

/// Says that `error` is in the view `name`. Its location is dropped, since that is in another statement's text.
fn in_view(name: &str, error: &Error) -> Error {
    let error = error.clone().suggesting_table(Vec::new);
    Error::new(error.kind(), format!("in the view {name}: {error}"))
}

/// Makes `tables` the only ones that `state` has.
fn replace_catalog(state: &mut SessionState, tables: HashMap<ResolvedTableReference, Table>) -> Result<()> {
    let catalogs = MemoryCatalogProviderList::new();
    for (name, table) in tables {
        let catalog = catalogs.catalog(&name.catalog).unwrap_or_else(|| Arc::new(MemoryCatalogProvider::new()));
        let schema = catalog.schema(&name.schema).unwrap_or_else(|| Arc::new(MemorySchemaProvider::new()));
        schema.register_table(name.table.to_string(), table)?;
        catalog.register_schema(&name.schema, schema)?;
        catalogs.register_catalog(name.catalog.to_string(), catalog);
    }
    state.register_catalog_list(Arc::new(catalogs));
    // Any tables of the information schema are among those given, where they describe the real catalog.
    state.config_mut().options_mut().catalog.information_schema = false;
    Ok(())
}

/// Puts `parameters` in the places of `$1`, `$2` and so on. A PREPARE keeps its places until it is executed.
pub fn with_parameters(plan: LogicalPlan, parameters: Vec<ScalarValue>) -> datafusion_common::Result<LogicalPlan> {
    if matches!(plan, LogicalPlan::Statement(_)) && parameters.is_empty() {
        return Ok(plan);
    }
    let names = plan.get_parameter_names()?;
    let expected = names.iter().filter_map(|name| name.strip_prefix('$')?.parse().ok()).max().unwrap_or(0);
    match parameters.len() {
        given if given != expected => plan_err!("the statement takes {expected} parameters, but was given {given}"),
        0 => Ok(plan),
        _ => plan.with_param_values(parameters),
    }
}
