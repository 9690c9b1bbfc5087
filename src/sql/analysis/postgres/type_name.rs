//! The spelling of types.

use super::cursor::Cursor;
use crate::sql::analysis::syntax::{Modifier, TypeName};

/// The standard's names for types, longest first, with the names that the catalog has for them.
const STANDARD: &[(&str, &str)] = &[
    ("national character varying", "varchar"),
    ("national character", "bpchar"),
    ("character varying", "varchar"),
    ("char varying", "varchar"),
    ("bit varying", "varbit"),
    ("double precision", "float8"),
    ("bigint", "int8"),
    ("boolean", "bool"),
    ("char", "bpchar"),
    ("character", "bpchar"),
    ("dec", "numeric"),
    ("decimal", "numeric"),
    ("float", "float8"),
    ("int", "int4"),
    ("integer", "int4"),
    ("interval", "interval"),
    ("nchar", "bpchar"),
    ("numeric", "numeric"),
    ("real", "float4"),
    ("smallint", "int2"),
    ("time", "time"),
    ("timestamp", "timestamp"),
    ("varchar", "varchar"),
];

/// Reads the type of a cast.
pub fn type_name(cursor: &mut Cursor) -> Option<TypeName> {
    let one_character = cursor.peek(0).is_any("char character nchar national");
    let mut ty = scalar(cursor)?;
    if one_character && ty.name == ["pg_catalog", "bpchar"] && ty.modifier == Modifier::None {
        ty.modifier = Modifier::Fixed(1);
    }
    interval_fields(cursor, &ty);
    ty.array = cursor.eat("array");
    while cursor.eat("[") {
        cursor.until("]");
        cursor.advance();
        ty.array = true;
    }
    Some(ty)
}

/// Reads the type in `date '…'`, if that is what comes next.
pub fn literal_prefix(cursor: &mut Cursor) -> Option<TypeName> {
    let mut ahead = *cursor;
    let mut ty = scalar(&mut ahead).filter(|_| ahead.peek(0).is_value())?;
    if ty.name == ["n"] {
        ty.name = vec!["pg_catalog".into(), "bpchar".into()];
    }
    *cursor = ahead;
    Some(ty)
}

pub fn interval_fields(cursor: &mut Cursor, ty: &TypeName) {
    const FIELDS: &str = "year month day hour minute second";
    if ty.name == ["pg_catalog", "interval"] && cursor.eat_any(FIELDS) {
        if cursor.peek(0).is("to") && cursor.peek(1).is_any(FIELDS) {
            cursor.take(2);
        }
        cursor.brackets();
    }
}

fn scalar(cursor: &mut Cursor) -> Option<TypeName> {
    let standard = STANDARD.iter().find(|(spelling, _)| !cursor.peek(1).is(".") && cursor.eat(spelling));
    let mut name = match standard {
        Some((_, name)) => vec!["pg_catalog".into(), (*name).to_owned()],
        None => cursor.name().ok()?,
    };
    let mut modifier = Modifier::None;
    // A modifier is short, and looking no further keeps nested calls from costing quadratic time.
    if cursor.peek(0).is("(") && (1..8).any(|ahead| cursor.peek(ahead).is(")")) {
        let inside = cursor.brackets().filter(|inside| !inside.contains("("))?;
        let numeric = name.last().is_some_and(|name| name == "numeric");
        modifier = match inside.rest() {
            [_] if numeric => Modifier::Fixed(0),
            [number] | [_, _, number] => match (number.slot, str::from_utf8(number.text).map(str::parse)) {
                (Some(slot), _) => Modifier::Slot(slot),
                (None, Ok(Ok(number))) => Modifier::Fixed(number),
                _ => Modifier::Unknown,
            },
            _ => Modifier::Unknown,
        };
    }
    if matches!(standard, Some((_, "time" | "timestamp"))) && !cursor.eat("without time zone") {
        name[1].push_str(if cursor.eat("with time zone") { "tz" } else { "" });
    }
    Some(TypeName { name, modifier, array: false })
}
