//! Implements a method of one of DataFusion's async traits in a way that compiles quickly.
//!
//! `#[async_trait]` gives a method `where` clauses, under which the compiler caches no proofs. It then proves afresh,
//! for each such method, that DataFusion's plans and sqlparser's trees are `Send`, which takes about five seconds.

/// Declares the trait method `$name` as `#[async_trait]` would, and forwards it to the inherent async method `$target`.
///
/// Each reference among the arguments needs a lifetime of its own, listed in their order.
///
/// ```text
/// impl QueryPlanner for Planner {
///     async_method! {
///         fn create_physical_plan<'a, 'b>(plan: &'a LogicalPlan, session: &'b dyn Session) -> Result<Plan>
///             = Planner::plan
///     }
/// }
/// ```
macro_rules! async_method {
    (fn $name:ident<$($life:lifetime),*>($($argument:ident: $type:ty),* $(,)?) -> $output:ty = $owner:ident::$target:ident) => {
        fn $name<'this, $($life,)* 'future>(
            &'this self,
            $($argument: $type),*
        ) -> futures::future::BoxFuture<'future, $output>
        where
            'this: 'future,
            $($life: 'future,)*
            Self: 'future,
        {
            // The type of the last argument implies the same bounds, without a `where` clause.
            #[allow(clippy::too_many_arguments, clippy::type_complexity)]
            fn boxed<'this, $($life,)* 'future>(
                this: &'this $owner,
                $($argument: $type,)*
                _: std::marker::PhantomData<&'future (&'this (), $(&$life (),)*)>,
            ) -> futures::future::BoxFuture<'future, $output> {
                Box::pin(this.$target($($argument),*))
            }
            boxed(self, $($argument,)* std::marker::PhantomData)
        }
    };
}

pub(crate) use async_method;
