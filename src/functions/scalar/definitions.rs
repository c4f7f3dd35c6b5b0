//! The table of scalar functions. `docs/functions.md` lists them for users.
//!
//! A call takes the first overload of its name that fits its arguments. Where DuckDB and PostgreSQL have different
//! functions of one name, this is DuckDB's.

use arrow::datatypes::DataType;

use super::Body::{Kernel, Macro};
use super::Parameter::*;
use super::{Overload, ResultType, calendar, numbers, parameter, printf, strings, time_formats};

const BIGINT: ResultType = |_| DataType::Int64;
const DOUBLE: ResultType = |_| DataType::Float64;
const TEXT: ResultType = |_| DataType::Utf8View;
const TEXT_LIST: ResultType = |_| DataType::new_list(DataType::Utf8View, true);
const DATE: ResultType = |_| DataType::Date32;
const TIMESTAMP: ResultType = |_| parameter::TIMESTAMP;
const INTERVAL: ResultType = |_| parameter::INTERVAL;
const AS_SECOND_ARGUMENT: ResultType = |types| types[1].clone();

#[rustfmt::skip]
pub static OVERLOADS: &[Overload] = &[
    // Parts of dates and times.
    Overload(&["year"], &[Temporal], Macro("CAST(date_part('year', $1) AS BIGINT)")),
    Overload(&["quarter"], &[Timestamp], Macro("CAST(date_part('quarter', $1) AS BIGINT)")),
    Overload(&["month"], &[Temporal], Macro("CAST(date_part('month', $1) AS BIGINT)")),
    Overload(&["day", "dayofmonth"], &[Temporal], Macro("CAST(date_part('day', $1) AS BIGINT)")),
    Overload(&["hour"], &[Temporal], Macro("CAST(date_part('hour', $1) AS BIGINT)")),
    Overload(&["minute"], &[Temporal], Macro("CAST(date_part('minute', $1) AS BIGINT)")),
    Overload(&["second"], &[Temporal], Macro("CAST(trunc(date_part('second', $1)) AS BIGINT)")),
    Overload(&["millisecond"], &[Temporal], Macro("CAST(trunc(date_part('millisecond', $1)) AS BIGINT)")),
    Overload(&["microsecond"], &[Temporal], Macro("CAST(date_part('microsecond', $1) AS BIGINT)")),
    Overload(&["week", "weekofyear"], &[Timestamp], Macro("CAST(date_part('week', $1) AS BIGINT)")),
    Overload(&["isoyear"], &[Timestamp], Macro("CAST(date_part('isoyear', $1) AS BIGINT)")),
    Overload(&["yearweek"], &[Timestamp], Macro("isoyear($1) * 100 + week($1)")),
    Overload(&["dayofweek", "weekday"], &[Timestamp], Macro("CAST(date_part('dow', $1) AS BIGINT)")),
    Overload(&["isodow"], &[Timestamp], Macro("CAST(date_part('isodow', $1) AS BIGINT)")),
    Overload(&["dayofyear"], &[Timestamp], Macro("CAST(date_part('doy', $1) AS BIGINT)")),
    Overload(&["decade"], &[Timestamp], Macro("year($1) / 10")),
    Overload(&["century"], &[Timestamp], Macro("CASE WHEN sign(year($1)) = 1 THEN (year($1) + 99) / 100 ELSE year($1) / 100 - 1 END")),
    Overload(&["dayname"], &[Timestamp], Macro("strftime($1, '%A')")),
    Overload(&["monthname"], &[Timestamp], Macro("strftime($1, '%B')")),
    Overload(&["last_day"], &[Timestamp], Kernel(DATE, calendar::last_day)),
    Overload(&["days_in_month"], &[Timestamp], Macro("day(last_day($1))")),

    // Times as numbers, and numbers as times.
    Overload(&["epoch"], &[Timestamp], Macro("CAST(epoch_us($1) AS DOUBLE) / 1000000")),
    Overload(&["epoch"], &[Temporal], Macro("CAST(date_part('epoch', $1) AS DOUBLE)")),
    Overload(&["epoch_ms"], &[Integer], Macro("make_timestamp($1 * 1000)")),
    Overload(&["epoch_ms"], &[Timestamp], Kernel(BIGINT, calendar::epoch::<1_000_000>)),
    Overload(&["epoch_us"], &[Timestamp], Kernel(BIGINT, calendar::epoch::<1_000>)),
    Overload(&["epoch_ns"], &[Timestamp], Kernel(BIGINT, calendar::epoch::<1>)),
    Overload(&["make_timestamp"], &[Integer], Kernel(TIMESTAMP, calendar::from_microseconds)),
    Overload(&["make_timestamp"], &[Integer, Integer, Integer, Integer, Integer, Double], Kernel(TIMESTAMP, calendar::make_timestamp)),
    Overload(&["to_years"], &[Integer], Kernel(INTERVAL, calendar::to_interval::<12, 0, 0>)),
    Overload(&["to_months"], &[Integer], Kernel(INTERVAL, calendar::to_interval::<1, 0, 0>)),
    Overload(&["to_weeks"], &[Integer], Kernel(INTERVAL, calendar::to_interval::<0, 7, 0>)),
    Overload(&["to_days"], &[Integer], Kernel(INTERVAL, calendar::to_interval::<0, 1, 0>)),
    Overload(&["to_hours"], &[Integer], Kernel(INTERVAL, calendar::to_interval::<0, 0, 3600>)),
    Overload(&["to_minutes"], &[Integer], Kernel(INTERVAL, calendar::to_interval::<0, 0, 60>)),
    Overload(&["to_seconds"], &[Integer], Kernel(INTERVAL, calendar::to_interval::<0, 0, 1>)),

    // Arithmetic on dates and times.
    Overload(&["date_add"], &[Date, Integer], Macro("$1 + $2")),
    Overload(&["date_add"], &[Timestamp, Interval], Macro("$1 + $2")),
    Overload(&["date_sub", "date_subtract"], &[Timestamp, Interval], Macro("$1 - $2")),
    Overload(&["date_sub", "datesub"], &[Text, Timestamp, Timestamp], Kernel(BIGINT, calendar::date_sub)),
    Overload(&["date_diff", "datediff"], &[Text, Timestamp, Timestamp], Kernel(BIGINT, calendar::date_diff)),
    Overload(&["age"], &[Timestamp, Timestamp], Kernel(INTERVAL, calendar::age)),
    Overload(&["age"], &[Timestamp], Macro("age(current_date(), $1)")),
    Overload(&["time_bucket"], &[Interval, Date], Macro("CAST(time_bucket($1, CAST($2 AS TIMESTAMP(6))) AS DATE)")),
    Overload(&["time_bucket"], &[Interval, Date, Date], Macro("CAST(time_bucket($1, CAST($2 AS TIMESTAMP(6)), $3) AS DATE)")),
    Overload(&["time_bucket"], &[Interval, Timestamp], Kernel(AS_SECOND_ARGUMENT, calendar::time_bucket)),
    Overload(&["time_bucket"], &[Interval, Timestamp, Timestamp], Kernel(AS_SECOND_ARGUMENT, calendar::time_bucket)),

    // Times as text.
    Overload(&["strftime"], &[Timestamp, Text], Kernel(TEXT, time_formats::strftime)),
    Overload(&["strftime"], &[Text, Timestamp], Macro("strftime($2, $1)")),
    Overload(&["strptime"], &[Text, Text], Kernel(TIMESTAMP, time_formats::strptime)),
    Overload(&["try_strptime"], &[Text, Text], Kernel(TIMESTAMP, time_formats::try_strptime)),

    // Text.
    Overload(&["len"], &[Text], Macro("CAST(character_length($1) AS BIGINT)")),
    Overload(&["strlen"], &[Text], Macro("CAST(octet_length($1) AS BIGINT)")),
    Overload(&["lcase"], &[Text], Macro("lower($1)")),
    Overload(&["ucase"], &[Text], Macro("upper($1)")),
    Overload(&["prefix"], &[Text, Text], Macro("starts_with($1, $2)")),
    Overload(&["suffix"], &[Text, Text], Macro("ends_with($1, $2)")),
    Overload(&["unicode", "ord"], &[Text], Macro("CASE WHEN $1 = '' THEN -1 ELSE ascii($1) END")),
    Overload(&["hex"], &[Integer], Macro("upper(to_hex($1))")),
    Overload(&["hex"], &[Text], Macro("upper(encode($1, 'hex'))")),
    Overload(&["string_split", "str_split", "split"], &[Text, Text], Kernel(TEXT_LIST, strings::split)),
    Overload(&["printf"], &[Text, Rest], Kernel(TEXT, printf::printf)),
    Overload(&["format"], &[Text, Rest], Kernel(TEXT, printf::format)),
    Overload(&["editdist3"], &[Text, Text], Macro("CAST(levenshtein($1, $2) AS BIGINT)")),
    Overload(&["damerau_levenshtein"], &[Text, Text], Kernel(BIGINT, strings::damerau_levenshtein)),
    Overload(&["jaro_similarity"], &[Text, Text], Kernel(DOUBLE, strings::jaro)),
    Overload(&["jaro_winkler_similarity"], &[Text, Text], Kernel(DOUBLE, strings::jaro_winkler)),

    // Regular expressions.
    Overload(&["regexp_matches"], &[Text, Text], Macro("regexp_like($*)")),
    Overload(&["regexp_matches"], &[Text, Text, Text], Macro("regexp_like($*)")),
    Overload(&["regexp_full_match"], &[Text, Text], Macro(r"regexp_like($1, '\A(?:' || $2 || ')\z')")),
    Overload(&["regexp_substr"], &[Text, Text], Macro("array_element(regexp_extract_all($1, $2), 1)")),
    Overload(&["regexp_extract"], &[Text, Text], Macro("regexp_extract($1, $2, 0, '')")),
    Overload(&["regexp_extract"], &[Text, Text, Integer], Macro("regexp_extract($1, $2, $3, '')")),
    Overload(&["regexp_extract"], &[Text, Text, Integer, Text], Kernel(TEXT, strings::regexp_extract)),
    Overload(&["regexp_extract_all"], &[Text, Text], Macro("regexp_extract_all($1, $2, 0, '')")),
    Overload(&["regexp_extract_all"], &[Text, Text, Integer], Macro("regexp_extract_all($1, $2, $3, '')")),
    Overload(&["regexp_extract_all"], &[Text, Text, Integer, Text], Kernel(TEXT_LIST, strings::regexp_extract_all)),
    Overload(&["regexp_split_to_array", "string_split_regex", "str_split_regex"], &[Text, Text], Kernel(TEXT_LIST, strings::regexp_split)),

    // Lists.
    Overload(&["len"], &[List], Macro("CAST(array_length($1) AS BIGINT)")),
    Overload(&["list_value", "list_pack"], &[Rest], Macro("make_array($*)")),
    Overload(&["list_last"], &[List], Macro("array_element($1, -1)")),
    Overload(&["array_upper"], &[List, Integer], Macro("nullif(CAST(array_length($1, $2) AS BIGINT), 0)")),
    Overload(&["list_min"], &[List], Macro("array_min($1)")),
    Overload(&["list_count"], &[List], Macro("len(array_compact($1))")),
    Overload(&["list_unique", "array_unique"], &[List], Macro("list_count(array_distinct($1))")),
    Overload(&["list_reverse_sort", "array_reverse_sort"], &[List], Macro("array_sort($1, 'DESC', 'NULLS LAST')")),
    Overload(&["list_dot_product", "list_inner_product", "array_dot_product", "array_inner_product"], &[List, List], Macro("inner_product($1, $2)")),
    Overload(&["list_cosine_distance", "array_cosine_distance"], &[List, List], Macro("cosine_distance($1, $2)")),
    Overload(&["list_cosine_similarity", "array_cosine_similarity"], &[List, List], Macro("1 - cosine_distance($1, $2)")),

    // Numbers.
    Overload(&["mod"], &[Number, Number], Macro("$1 % $2")),
    Overload(&["div"], &[Integer, Integer], Macro("$1 / $2")),
    Overload(&["ceiling"], &[Number], Macro("ceil($1)")),
    Overload(&["sign"], &[Double], Macro("CAST(nanvl(signum($1), 0) AS INTEGER)")),
    Overload(&["width_bucket"], &[Double, Double, Double, Integer], Kernel(BIGINT, numbers::width_bucket)),
    Overload(&["isinf"], &[Double], Macro("abs($1) = CAST('Infinity' AS DOUBLE)")),
    Overload(&["isfinite"], &[Double], Macro("abs($1) < CAST('Infinity' AS DOUBLE)")),

    // The rest.
    Overload(&["if", "iif"], &[Boolean, Any, Any], Macro("CASE WHEN $1 THEN $2 ELSE $3 END")),
    Overload(&["typeof"], &[Any], Kernel(TEXT, strings::type_of)),
    Overload(&["pg_typeof"], &[Any], Macro("lower(typeof($1))")),
    Overload(&["gen_random_uuid"], &[], Macro("uuid()")),
];
