//! sqlparser's generic dialect, with a few more forms of expression.

use std::any::TypeId;
use std::cell::RefCell;

use sqlparser::ast::{BinaryOperator, Expr};
use sqlparser::dialect::{Dialect, GenericDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

/// The name of the custom operator that `a ** b` is parsed as.
pub const POWER: &str = "**";

/// The generic dialect with `**`, ISNULL, NOTNULL, `1_000`, and subqueries that start with FROM.
#[derive(Debug, Default)]
pub struct Grammar {
    /// When a CASE or a NOT fails to parse, sqlparser forgets the error and tries that word as a column. A strict
    /// grammar keeps the error. It is used only to explain why a statement failed to parse, since it would refuse a
    /// column that is called `case`.
    is_strict: bool,
    /// The keywords such as AND that a strict grammar has met where an expression should start.
    misplaced: RefCell<Vec<TokenWithSpan>>,
}

impl Grammar {
    pub fn strict() -> Self {
        Self { is_strict: true, ..Self::default() }
    }

    /// Whether `token` is a keyword that stood in the place of an expression, and was taken for a column.
    pub fn took_for_column(&self, token: &TokenWithSpan) -> bool {
        self.misplaced.borrow().contains(token)
    }
}

/// Answers each of these questions about the grammar as the generic dialect does.
macro_rules! as_generic {
    ($($question:ident)*) => {$(
        fn $question(&self) -> bool {
            GenericDialect.$question()
        }
    )*};
}

impl Dialect for Grammar {
    /// The parser has many special cases for the generic dialect, and they must apply to this one too.
    fn dialect(&self) -> TypeId {
        GenericDialect.dialect()
    }

    fn is_delimited_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_delimited_identifier_start(character)
    }

    fn is_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        GenericDialect.is_identifier_part(character)
    }

    fn is_reserved_for_identifier(&self, keyword: Keyword) -> bool {
        use Keyword::{ARRAY, CASE, CAST, EXTRACT, NOT, OVERLAY, SUBSTRING, TRY_CAST};
        let opens_expression = matches!(keyword, ARRAY | CASE | CAST | EXTRACT | NOT | OVERLAY | SUBSTRING | TRY_CAST);
        self.is_strict && opens_expression || GenericDialect.is_reserved_for_identifier(keyword)
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        use Keyword::{AND, AS, ELSE, END, FROM, GROUP, HAVING, JOIN, LIMIT, ON, OR, ORDER, THEN, UNION, WHEN, WHERE};
        let next = parser.peek_token_ref();
        let keywords = [AND, AS, ELSE, END, FROM, GROUP, HAVING, JOIN, LIMIT, ON, OR, ORDER, THEN, UNION, WHEN, WHERE];
        if self.is_strict && keywords.contains(&keyword(next)) {
            self.misplaced.borrow_mut().push(next.clone());
        }
        if next.token == Token::LParen && keyword(parser.peek_nth_token_ref(1)) == FROM {
            return Some(parse_subquery(parser));
        }
        None
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        if is_at_power(parser) {
            Some(Ok(self.prec_value(Precedence::MulDivModOp) + 1))
        } else if is_at_isnull(parser) {
            Some(Ok(self.prec_value(Precedence::Is)))
        } else {
            None
        }
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Result<Expr, ParserError>> {
        if is_at_power(parser) {
            parser.advance_token();
            parser.advance_token();
            let op = BinaryOperator::Custom(POWER.into());
            let right = parser.parse_subexpr(precedence);
            Some(right.map(|right| Expr::BinaryOp { left: left.clone().into(), op, right: right.into() }))
        } else if is_at_isnull(parser) {
            parser.advance_token();
            Some(Ok(Expr::IsNull(left.clone().into())))
        } else {
            None
        }
    }

    fn supports_notnull_operator(&self) -> bool {
        true
    }

    fn supports_numeric_literal_underscores(&self) -> bool {
        true
    }

    // These are all the questions that the generic dialect answers differently from the trait's defaults.
    as_generic! {
        supports_unicode_string_literal supports_partition_by_after_order_by supports_array_join_syntax
        supports_group_by_expr supports_group_by_with_modifier supports_left_associative_joins_without_parens
        supports_connect_by supports_match_recognize supports_pipe_operator supports_start_transaction_modifier
        supports_window_function_null_treatment_arg supports_dictionary_syntax
        supports_window_clause_named_window_reference supports_parenthesized_set_variables
        supports_select_wildcard_except support_map_literal_syntax allow_extract_custom allow_extract_single_quotes
        supports_extract_comma_syntax supports_create_view_comment_syntax supports_parens_around_table_factor
        supports_values_as_table_factor supports_create_index_with_clause supports_explain_with_utility_options
        supports_limit_comma supports_update_order_by supports_from_first_select supports_projection_trailing_commas
        supports_asc_desc_in_column_definition supports_try_convert supports_bitwise_shift_operators
        supports_comment_on supports_load_extension supports_named_fn_args_with_assignment_operator
        supports_struct_literal supports_empty_projections supports_nested_comments supports_multiline_comment_hints
        supports_user_host_grantee supports_string_escape_constant supports_array_typedef_with_brackets
        supports_match_against supports_set_names supports_comma_separated_set_assignments
        supports_filter_during_aggregation supports_select_wildcard_exclude supports_data_type_signed_suffix
        supports_interval_options supports_quote_delimited_string supports_select_wildcard_replace
        supports_select_wildcard_ilike supports_select_wildcard_rename supports_optimize_table supports_install
        supports_detach supports_prewhere supports_with_fill supports_limit_by supports_interpolate supports_settings
        supports_select_format supports_comment_optimizer_hint supports_constraint_keyword_without_name
        supports_key_column_option supports_comma_separated_trim supports_cte_without_as
        supports_select_item_multi_column_alias supports_xml_expressions
    }
}

fn keyword(token: &TokenWithSpan) -> Keyword {
    match &token.token {
        Token::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

fn is_at_power(parser: &Parser) -> bool {
    parser.peek_token_ref().token == Token::Mul && parser.peek_nth_token_ref(1).token == Token::Mul
}

fn is_at_isnull(parser: &Parser) -> bool {
    let Token::Word(word) = &parser.peek_token_ref().token else { return false };
    word.quote_style.is_none() && word.value.eq_ignore_ascii_case("ISNULL")
}

/// Parses a query in parentheses.
pub fn parse_subquery(parser: &mut Parser) -> Result<Expr, ParserError> {
    parser.expect_token(&Token::LParen)?;
    let query = parser.parse_query()?;
    parser.expect_token(&Token::RParen)?;
    Ok(Expr::Subquery(query))
}
