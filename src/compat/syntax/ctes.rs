//! The names that WITH defines.

use datafusion_common::{Result, not_impl_err, plan_err};
use sqlparser::ast::{self, ObjectName, Query, SetExpr, With};

use super::build;
use super::names::{Resolver, Role};
use super::scope::{Relation, aliased, bound, canonicalize, last_part, means, quoted};

pub struct Cte {
    relation: Relation,
    /// What the binder is to call it, since that lets no CTE hide another.
    unique_name: String,
    is_read: bool,
}

impl Resolver<'_> {
    pub(super) fn define(&mut self, with: &mut With) -> Result<()> {
        let first = self.ctes.len();
        for cte in &mut with.cte_tables {
            let (name, at) = (bound(&cte.alias.name), self.ctes.len());
            if self.ctes[first..].iter().any(|other| other.relation.name == name) {
                return plan_err!("WITH defines {name} twice");
            }
            let hides = self.ctes.iter().any(|other| other.relation.name == name);
            let unique_name = if hides { format!("{name} {}", at + 1) } else { name };
            if with.recursive && matches!(*cte.query.body, SetExpr::SetOperation { op: ast::SetOperator::Union, .. }) {
                self.recursive(cte, &unique_name)?;
            } else {
                let relation = aliased(self.query(&mut cte.query, Role::Whole)?, &mut cte.alias);
                self.ctes.push(Cte { relation, unique_name: unique_name.clone(), is_read: false });
            }
            if hides {
                cte.alias.name = quoted(&unique_name);
            }
        }
        Ok(())
    }

    /// Of a UNION under WITH RECURSIVE, DataFusion binds the two sides and ignores the other clauses.
    fn recursive(&mut self, cte: &mut ast::Cte, unique_name: &str) -> Result<()> {
        let (at, query) = (self.ctes.len(), cte.query.as_mut());
        let SetExpr::SetOperation { left, right, .. } = query.body.as_mut() else { return Ok(()) };
        if let Some(with) = query.with.take() {
            for side in [&mut *left, &mut *right] {
                **side = SetExpr::Query(Query { with: Some(with.clone()), ..*build::take_body(side)? }.into());
            }
        }
        let relation = aliased(self.operand(left, Role::FirstOperand)?, &mut cte.alias);
        self.ctes.push(Cte { relation, unique_name: unique_name.into(), is_read: false });
        self.operand(right, Role::LaterOperand)?;
        if !self.ctes[at].is_read {
            *query.body = SetExpr::Query(build::take_body(&mut query.body)?);
        } else if query.limit_clause.is_some() {
            return not_impl_err!("LIMIT in the recursive query {}; limit the query that reads it", cte.alias.name);
        }
        Ok(())
    }

    /// The CTE or else the table that `name` means, which is respelled for the binder.
    pub(super) fn table(&mut self, name: &mut ObjectName) -> Result<Relation> {
        if name.0.len() == 1
            && let Some(name) = last_part(name)
            && let Some(cte) = self.ctes.iter_mut().rev().find(|cte| means(name, &cte.relation.name))
        {
            if !canonicalize(name, [&cte.unique_name])? {
                *name = quoted(&cte.unique_name);
            }
            cte.is_read = true;
            return Ok(cte.relation.clone());
        }
        self.tables.find(name)
    }
}
