//! Resolves the names that WITH defines.

use datafusion_common::{Result, not_impl_err, plan_err};
use sqlparser::ast::{self, ObjectName, Query, SetExpr, SetOperator, With};

use super::Resolver;
use super::query::Role;
use super::scope::Relation;
use crate::compat::syntax::build;
use crate::compat::syntax::ident::{canonicalize, last_part, matches_name, normalized, quoted};

pub struct Cte {
    relation: Relation,
    /// The name that the binder is given. It differs where this CTE hides an outer one, which the binder refuses.
    unique_name: String,
    /// Whether a FROM clause has named it so far.
    is_read: bool,
}

impl Resolver<'_> {
    /// Resolves each CTE of `with`, and brings it into scope.
    pub(super) fn define_ctes(&mut self, with: &mut With) -> Result<()> {
        let first = self.ctes.len();
        for cte in &mut with.cte_tables {
            let name = normalized(&cte.alias.name);
            if self.ctes[first..].iter().any(|other| other.relation.name == name) {
                return plan_err!("WITH defines {name} twice");
            }
            let hides_another = self.ctes.iter().any(|other| other.relation.name == name);
            let unique_name = if hides_another { format!("{name} {}", self.ctes.len() + 1) } else { name };

            if with.recursive && matches!(*cte.query.body, SetExpr::SetOperation { op: SetOperator::Union, .. }) {
                self.define_recursive(cte, &unique_name)?;
            } else {
                let relation = Relation::aliased(self.query(&mut cte.query, Role::Whole)?, &mut cte.alias);
                self.ctes.push(Cte { relation, unique_name: unique_name.clone(), is_read: false });
            }
            if hides_another {
                cte.alias.name = quoted(&unique_name);
            }
        }
        Ok(())
    }

    /// Resolves a UNION under WITH RECURSIVE. DataFusion binds its two sides, and ignores its other clauses.
    fn define_recursive(&mut self, cte: &mut ast::Cte, unique_name: &str) -> Result<()> {
        let query = cte.query.as_mut();
        let SetExpr::SetOperation { left, right, .. } = query.body.as_mut() else { return Ok(()) };
        if let Some(with) = query.with.take() {
            for side in [&mut *left, &mut *right] {
                **side = SetExpr::Query(Query { with: Some(with.clone()), ..*build::take_body(side)? }.into());
            }
        }

        let relation = Relation::aliased(self.operand(left, Role::FirstOperand)?, &mut cte.alias);
        let index = self.ctes.len();
        self.ctes.push(Cte { relation, unique_name: unique_name.into(), is_read: false });
        self.operand(right, Role::LaterOperand)?;

        if !self.ctes[index].is_read {
            // The CTE never reads itself, so it is an ordinary query. Parentheses make the binder treat it as one.
            *query.body = SetExpr::Query(build::take_body(&mut query.body)?);
        } else if query.limit_clause.is_some() {
            return not_impl_err!("LIMIT in the recursive query {}; limit the query that reads it", cte.alias.name);
        } else if !query.pipe_operators.is_empty() {
            return not_impl_err!("|> in the recursive query {}", cte.alias.name);
        }
        Ok(())
    }

    /// Returns the CTE or else the table that `name` means, and spells `name` as the binder knows it.
    pub(super) fn table(&mut self, name: &mut ObjectName) -> Result<Relation> {
        if name.0.len() == 1
            && let Some(name) = last_part(name)
            && let Some(cte) = self.ctes.iter_mut().rev().find(|cte| matches_name(name, &cte.relation.name))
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
