//! The tables that a statement names, and their columns.

use std::collections::{BTreeSet, HashMap};

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result};
use sqlparser::ast::{self, ObjectName, VisitorMut};

use super::scope::{Relation, UNKNOWN};
use crate::compat::syntax::ident::{canonicalize, last_part, normalized};
use crate::compat::syntax::visit::{Flow, visit};

/// The columns of the tables that a statement may mean. A table that cannot be read has none.
#[derive(Default)]
pub struct Tables {
    /// The tables of the default schema, by their names as the catalog spells them.
    pub in_catalog: HashMap<String, Vec<String>>,
    /// The tables of other schemas, by their names as the statement spells them.
    pub elsewhere: HashMap<ObjectName, Vec<String>>,
}

impl Tables {
    /// Returns the table that `name` means, and spells `name` as the catalog does.
    pub(super) fn find(&self, name: &mut ObjectName) -> Result<Relation> {
        let elsewhere = self.elsewhere.get(name);
        let Some(name) = last_part(name) else { return Ok(Relation::default()) };
        if elsewhere.is_none() && !self.in_catalog.contains_key(&normalized(name)) {
            canonicalize(name, self.in_catalog.keys())?;
        }
        let columns = match elsewhere.or(self.in_catalog.get(&normalized(name))) {
            Some(columns) if !columns.is_empty() => columns.clone(),
            _ => vec![UNKNOWN.into()],
        };
        Ok(Relation::new(normalized(name), columns))
    }
}

/// Every table name in `statement`, including those that turn out to be CTEs.
pub fn referenced_tables(statement: &mut Statement) -> Result<BTreeSet<ObjectName>> {
    let mut collector = Collector(BTreeSet::new());
    visit(statement, &mut collector)?;
    Ok(collector.0)
}

struct Collector(BTreeSet<ObjectName>);

impl VisitorMut for Collector {
    type Break = Box<DataFusionError>;

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> Flow {
        self.0.insert(name.clone());
        Flow::Continue(())
    }

    /// sqlparser does not count the names after DROP as relations.
    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
        if let ast::Statement::Drop { names, .. } = statement {
            self.0.extend(names.iter().cloned());
        }
        Flow::Continue(())
    }
}
