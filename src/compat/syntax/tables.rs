//! The tables that a statement names.

use std::collections::{BTreeSet, HashMap};

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result};
use sqlparser::ast::{self, ObjectName, VisitorMut};

use super::scope::{Relation, UNKNOWN, bound, canonicalize, last_part};
use super::visit::{Flow, visit};

/// The columns of the tables that a statement may mean.
#[derive(Default)]
pub struct Tables {
    /// The catalog's own, by their names as they are spelled there.
    pub own: HashMap<String, Vec<String>>,
    /// Those of other schemas, by their names as the statement has them.
    pub others: HashMap<ObjectName, Vec<String>>,
}

impl Tables {
    /// The table that `name` means, which is respelled as the catalog has it.
    pub(super) fn find(&self, name: &mut ObjectName) -> Result<Relation> {
        let elsewhere = self.others.get(name);
        let Some(name) = last_part(name) else { return Ok(Relation::default()) };
        if elsewhere.is_none() && !self.own.contains_key(&bound(name)) {
            canonicalize(name, self.own.keys())?;
        }
        let columns = elsewhere.or(self.own.get(&bound(name))).filter(|columns| !columns.is_empty());
        Ok(Relation::new(bound(name), columns.cloned().unwrap_or_else(|| vec![UNKNOWN.into()])))
    }
}

/// Every table name in `statement`.
pub fn referenced_tables(statement: &mut Statement) -> Result<BTreeSet<ObjectName>> {
    struct Collector(BTreeSet<ObjectName>);
    impl VisitorMut for Collector {
        type Break = Box<DataFusionError>;

        fn pre_visit_relation(&mut self, name: &mut ObjectName) -> Flow {
            self.0.insert(name.clone());
            Flow::Continue(())
        }

        fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
            if let ast::Statement::Drop { names, .. } = statement {
                names.iter_mut().try_for_each(|name| self.pre_visit_relation(name))?;
            }
            Flow::Continue(())
        }
    }
    let mut collector = Collector(BTreeSet::new());
    visit(statement, &mut collector)?;
    Ok(collector.0)
}
