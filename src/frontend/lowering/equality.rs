//! Predicates between two tables, and the classes of expressions that equalities tie together.

use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use datafusion_common::{DFSchema, Result};

use super::body::DataHazards;
use crate::logical::{index_or_push, table_of};

/// Returns the type in which values of `data_type` are compared with those of related types. All signed integers are
/// compared as BIGINT, for example.
pub fn family(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Dictionary(_, values) => family(values),
        DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
        integer if integer.is_integer() && *integer != DataType::UInt64 => DataType::Int64,
        other => other.clone(),
    }
}

/// Whether values of `data_type` can be encoded as integer codes.
pub fn can_be_variable(data_type: &DataType) -> bool {
    !data_type.is_nested() || RowConverter::supports_fields(&[SortField::new(data_type.clone())])
}

/// Returns `expr` without casts inside its family, so that `x` and `CAST(x AS BIGINT)` are one variable.
pub fn canonical(expr: &Expr, schema: &DFSchema) -> Result<Expr> {
    match expr {
        Expr::Cast(cast) if family(&cast.expr.get_type(schema)?) == family(cast.field.data_type()) => {
            canonical(&cast.expr, schema)
        }
        other => Ok(other.clone()),
    }
}

/// An equality, inequality or comparison between an expression of one table and an expression of another.
pub struct JoinPredicate {
    pub sides: [Expr; 2],
    pub relation: Relation,
    /// Whether NULL is a value like any other, as under IS DISTINCT FROM.
    pub keeps_null: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Relation {
    Equal,
    Unequal,
    /// The first side is less than the second, or equal to it unless `strict`.
    Less {
        strict: bool,
    },
}

impl JoinPredicate {
    /// Returns `condition` as such a predicate, if its sides are of one family that can be encoded.
    pub fn of(condition: &Expr, schema: &DFSchema) -> Result<Option<Self>> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return Ok(None) };
        let (relation, keeps_null) = match op {
            Operator::Eq => (Relation::Equal, false),
            Operator::IsNotDistinctFrom => (Relation::Equal, true),
            Operator::NotEq => (Relation::Unequal, false),
            Operator::IsDistinctFrom => (Relation::Unequal, true),
            Operator::Lt | Operator::Gt => (Relation::Less { strict: true }, false),
            Operator::LtEq | Operator::GtEq => (Relation::Less { strict: false }, false),
            _ => return Ok(None),
        };
        let (left, right) = if matches!(op, Operator::Gt | Operator::GtEq) { (right, left) } else { (left, right) };
        let data_type = family(&left.get_type(schema)?);
        let spans_two_tables = table_of(left).zip(table_of(right)).is_some_and(|(left, right)| left != right);
        if !spans_two_tables || data_type != family(&right.get_type(schema)?) || !can_be_variable(&data_type) {
            return Ok(None);
        }
        Ok(Some(Self { sides: [canonical(left, schema)?, canonical(right, schema)?], relation, keeps_null }))
    }

    pub fn is_equality(&self) -> bool {
        self.relation == Relation::Equal
    }

    /// Whether it is a comparison that can be answered on sorted values. Sorting evaluates both sides on all rows. So
    /// if an earlier plan raised an error in doing that, both sides must be plain columns.
    pub fn can_be_sorted(&self, hazards: DataHazards) -> bool {
        matches!(self.relation, Relation::Less { .. })
            && (!hazards.comparisons_fail || self.sides.iter().all(|side| side.try_as_col().is_some()))
    }
}

/// Expressions that equalities tie together.
pub struct Class {
    pub members: Vec<Expr>,
    /// False once any of the equalities is a plain `=`, which rules NULL out for all members.
    pub keeps_null: bool,
}

/// Returns the classes that the equalities among `conditions` tie together.
pub fn classes_of<'a>(conditions: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> Result<Vec<Class>> {
    let mut classes = Vec::new();
    for condition in conditions {
        if let Some(equality) = JoinPredicate::of(condition, schema)?.filter(JoinPredicate::is_equality) {
            unite(&mut classes, equality);
        }
    }
    Ok(classes)
}

/// Merges the classes that hold a side of `equality` into one, which has both sides.
pub fn unite(classes: &mut Vec<Class>, equality: JoinPredicate) {
    let mut united = Class { members: Vec::new(), keeps_null: equality.keeps_null };
    let touches = |class: &Class| equality.sides.iter().any(|side| class.members.contains(side));
    let place = classes.iter().position(touches).unwrap_or(classes.len());
    for class in classes.extract_if(.., |class| touches(class)) {
        united.members.extend(class.members);
        united.keeps_null &= class.keeps_null;
    }
    for side in &equality.sides {
        index_or_push(&mut united.members, side);
    }
    classes.insert(place, united);
}
