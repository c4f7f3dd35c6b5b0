//! Our nodes in DataFusion's logical plan.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::catalog::stream::StreamTable;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, Extension, JoinType, LogicalPlan, UserDefinedLogicalNodeCore, build_join_schema};
use datafusion_common::{Column, DFSchema, DFSchemaRef, Result, internal_err};

use super::{AtomId, Plan, Query};

/// Implements the traits that DataFusion requires of a plan node. Two of our nodes are either equal or incomparable.
macro_rules! plan_node {
    ($node:ty) => {
        impl PartialOrd for $node {
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                (self == other).then_some(std::cmp::Ordering::Equal)
            }
        }

        impl std::hash::Hash for $node {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                // The optimizer stops after a pass that leaves the plan's hash as it was.
                std::hash::Hash::hash(&(&self.schema, UserDefinedLogicalNodeCore::inputs(self)), state);
            }
        }

        impl From<$node> for LogicalPlan {
            fn from(node: $node) -> Self {
                Self::Extension(Extension { node: Arc::new(node) })
            }
        }
    };
}

pub(crate) use plan_node;

/// Returns `plan` as our node `T`, if it is one.
pub fn as_node<T: 'static>(plan: &LogicalPlan) -> Option<&T> {
    let LogicalPlan::Extension(extension) = plan else { return None };
    extension.node.as_any().downcast_ref()
}

pub fn is_node<T: 'static>(plan: &LogicalPlan) -> bool {
    as_node::<T>(plan).is_some()
}

/// Whether `node` scans a stream, whose rows cannot be read again.
pub fn is_read_once(node: &LogicalPlan) -> bool {
    let LogicalPlan::TableScan(scan) = node else { return false };
    source_as_provider(&scan.source).is_ok_and(|table| table.is::<StreamTable>() || table.is::<StreamingTable>())
}

/// A block that one of our engines answers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockNode {
    /// The number of the block in EXPLAIN.
    pub number: usize,
    pub query: Arc<Query>,
    pub plan: Arc<Plan>,
    pub inputs: Vec<LogicalPlan>,
    pub schema: DFSchemaRef,
    /// Whether a LIMIT above may need only its first rows.
    pub may_stop_early: bool,
}

plan_node!(BlockNode);

impl BlockNode {
    /// Returns the same block with one input for each distinct `class` of its atoms, and the class of each input.
    /// Sharding uses it to give atoms that are partitioned differently their own inputs.
    pub fn regrouped<C: PartialEq>(&self, class: impl Fn(AtomId) -> C) -> (Self, Vec<C>) {
        let (mut query, mut inputs, mut classes) = (Query::clone(&self.query), Vec::new(), Vec::new());
        for (id, atom) in query.atoms.iter_mut().enumerate() {
            let own = class(id);
            atom.input = classes.iter().position(|other| *other == own).unwrap_or_else(|| {
                inputs.push(self.inputs[atom.input].clone());
                classes.push(own);
                classes.len() - 1
            });
        }
        (Self { query: Arc::new(query), inputs, ..self.clone() }, classes)
    }
}

impl UserDefinedLogicalNodeCore for BlockNode {
    fn name(&self) -> &str {
        "Nonesuch"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Nonesuch: block {}, {}", self.number, self.plan.class())
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let (query, plan, schema) = (Arc::clone(&self.query), Arc::clone(&self.plan), Arc::clone(&self.schema));
        Ok(Self { query, plan, inputs, schema, ..*self })
    }
}

/// What an [`ApplyNode`] makes of the subquery's rows for one outer row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ApplyKind {
    /// It returns whether there are any.
    Exists,
    /// It returns the value of the only row, or NULL if there is none. Several rows are an error.
    Scalar,
    /// It returns a row for each of them.
    Lateral,
    /// It returns a row for each of them, or one with NULLs if there are none.
    LeftLateral,
}

/// Answers a correlated subquery once for each distinct value of `arguments` in `outer`.
///
/// `subquery` reads those values from [`BindingsNode`], and its first column says which binding
/// a row belongs to. The output is `outer`'s columns and then `results`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ApplyNode {
    pub kind: ApplyKind,
    /// Whether outer rows with equal arguments each get their own run, because the subquery is volatile.
    pub for_each_row: bool,
    pub arguments: Vec<Expr>,
    outer: LogicalPlan,
    subquery: LogicalPlan,
    results: DFSchemaRef,
    schema: DFSchemaRef,
}

plan_node!(ApplyNode);

impl ApplyNode {
    pub fn new(
        kind: ApplyKind,
        for_each_row: bool,
        outer: LogicalPlan,
        arguments: Vec<Expr>,
        subquery: LogicalPlan,
        results: DFSchemaRef,
    ) -> Result<Self> {
        let schema = Arc::new(
            build_join_schema(outer.schema(), &results, &JoinType::Left)?
                .with_functional_dependencies(datafusion_common::FunctionalDependencies::empty())?,
        );
        Ok(Self { kind, for_each_row, arguments, outer, subquery, results, schema })
    }
}

impl UserDefinedLogicalNodeCore for ApplyNode {
    fn name(&self) -> &str {
        "Apply"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.outer, &self.subquery]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    /// The arguments are not given: DataFusion would resolve them against the subquery too.
    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let arguments: Vec<String> = self.arguments.iter().map(Expr::to_string).collect();
        let each = if self.for_each_row { "row's" } else { "distinct" };
        write!(f, "Apply: {:?} subquery, once for each {each} ({})", self.kind, arguments.join(", "))
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Ok([outer, subquery]) = <[LogicalPlan; 2]>::try_from(inputs) else {
            return internal_err!("Apply takes two inputs");
        };
        Self::new(self.kind, self.for_each_row, outer, self.arguments.clone(), subquery, Arc::clone(&self.results))
    }

    fn necessary_children_exprs(&self, output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        let outer = self.outer.schema();
        let is_argument =
            |column: Column| self.arguments.iter().any(|argument| argument.column_refs().contains(&column));
        let needed = |&i: &usize| output_columns.contains(&i) || is_argument(Column::from(outer.qualified_field(i)));
        Some(vec![
            (0..outer.fields().len()).filter(needed).collect(),
            (0..self.subquery.schema().fields().len()).collect(),
        ])
    }
}

/// A table of the distinct outer values of the nearest [`ApplyNode`] above. Its first column numbers them, and the
/// others are the arguments.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BindingsNode {
    schema: DFSchemaRef,
}

plan_node!(BindingsNode);

impl BindingsNode {
    pub fn new(qualifier: &str, arguments: impl Iterator<Item = (String, DataType)>) -> Result<Self> {
        let fields = std::iter::once(("#".into(), DataType::UInt32)).chain(arguments);
        let qualified = fields.map(|(name, data_type)| {
            (Some(datafusion_common::TableReference::bare(qualifier)), Arc::new(Field::new(name, data_type, true)))
        });
        Ok(Self { schema: Arc::new(DFSchema::new_with_metadata(qualified.collect(), Default::default())?) })
    }
}

impl UserDefinedLogicalNodeCore for BindingsNode {
    fn name(&self) -> &str {
        "Bindings"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Bindings")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}
