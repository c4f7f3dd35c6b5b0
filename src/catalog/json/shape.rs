//! The shape of a JSON field, which is the narrowest type that holds all its values.
//!
//! A shape only ever widens: from nothing to the kind of its first value, from integers to floats, and from any two
//! different kinds to text. So the chunks of a file can be looked at apart, and their shapes merged in order.
//!
//! ```text
//! 1   and 2.5           DOUBLE
//! [1] and []            BIGINT[]
//! "a" and {"kind": 1}   TEXT, with the values a and {"kind": 1}
//! ```

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use foldhash::HashMap;

use super::scanner::{Scalar, Scanner};
use crate::catalog::notes::{Fault, Place};
use crate::catalog::types::LongIntegers;

#[derive(Default)]
pub struct Shape {
    kind: Kind,
    /// Where the first value that is not null is.
    first: Option<Place>,
}

#[derive(Default)]
enum Kind {
    #[default]
    Null,
    Boolean,
    Number {
        /// The least and the greatest integer, widened to include zero.
        range: (i128, i128),
        first_float: Option<Place>,
    },
    /// Strings, or integers that are too long for any type.
    Text,
    List(Box<Shape>),
    Object(Members),
    /// Values of several kinds. The place is that of the first value that differed.
    Mixed(Place),
}

/// The members of some objects, in the order in which they first appear.
#[derive(Default)]
struct Members {
    list: Vec<Member>,
    indices: HashMap<String, usize>,
    /// The number of objects that have been read.
    objects: u64,
}

struct Member {
    name: String,
    shape: Shape,
    /// The number of the last object that had this member.
    last_object: u64,
    /// Where an object first had it twice.
    repeated: Option<Place>,
}

impl Members {
    /// Returns the index of the member `name`, which is added if it is new. It is usually at `guess`.
    fn index(&mut self, name: &str, guess: usize) -> usize {
        if self.list.get(guess).is_some_and(|member| member.name == name) {
            return guess;
        }
        if let Some(&index) = self.indices.get(name) {
            return index;
        }
        self.indices.insert(name.into(), self.list.len());
        self.list.push(Member { name: name.into(), shape: Shape::default(), last_object: 0, repeated: None });
        self.list.len() - 1
    }

    fn observe(&mut self, scanner: &mut Scanner, part: usize) -> Result<(), Fault> {
        self.objects += 1;
        let mut guess = 0;
        scanner.object(|scanner, name| {
            let index = self.index(name, guess);
            guess = index + 1;
            let member = &mut self.list[index];
            if std::mem::replace(&mut member.last_object, self.objects) == self.objects {
                member.repeated.get_or_insert(Place { part, line: scanner.line });
            }
            member.shape.observe(scanner, part)
        })
    }

    fn merge(&mut self, later: Self) {
        for (guess, other) in later.list.into_iter().enumerate() {
            let index = self.index(&other.name, guess);
            let member = &mut self.list[index];
            member.repeated = member.repeated.or(other.repeated);
            member.shape.merge(other.shape);
        }
    }
}

/// What the user should know about a column, with the place that shows it.
pub type Remarks = Vec<(Place, String)>;

impl Shape {
    /// Reads the next value of `scanner`, which is in the file number `part`, and widens the shape to hold it.
    pub fn observe(&mut self, scanner: &mut Scanner, part: usize) -> Result<(), Fault> {
        let next = scanner.peek();
        let place = Place { part, line: scanner.line };
        let kind = match (next, &mut self.kind) {
            (Some(b'{'), Kind::Object(members)) => return members.observe(scanner, part),
            (Some(b'['), Kind::List(item)) => return scanner.array(|scanner| item.observe(scanner, part)),
            (Some(b'{' | b'['), Kind::Null) => {
                self.kind =
                    if next == Some(b'{') { Kind::Object(Members::default()) } else { Kind::List(Box::default()) };
                self.first = Some(place);
                return self.observe(scanner, part);
            }
            (Some(b'{' | b'['), _) => {
                scanner.raw_value()?;
                Kind::Mixed(place)
            }
            _ => Kind::of(&scanner.scalar()?, place),
        };
        self.merge(Self { kind, first: Some(place) });
        Ok(())
    }

    /// Widens the shape to hold `later` values too.
    pub fn merge(&mut self, later: Self) {
        let Some(place) = later.first else { return };
        match (&mut self.kind, later.kind) {
            (_, Kind::Null) | (Kind::Mixed(_), _) | (Kind::Boolean, Kind::Boolean) | (Kind::Text, Kind::Text) => {}
            (Kind::Null, kind) => *self = Self { kind, first: Some(place) },
            (Kind::Number { range, first_float }, Kind::Number { range: other, first_float: later_float }) => {
                *range = (range.0.min(other.0), range.1.max(other.1));
                *first_float = first_float.or(later_float);
            }
            (Kind::List(item), Kind::List(other)) => item.merge(*other),
            (Kind::Object(members), Kind::Object(other)) => members.merge(other),
            (_, Kind::Mixed(place)) => self.kind = Kind::Mixed(place),
            _ => self.kind = Kind::Mixed(place),
        }
    }

    /// Returns where the first value that is not null is.
    pub fn first(&self) -> Option<Place> {
        self.first
    }

    /// If all the values are objects, returns each member's name, type and remarks.
    pub fn columns(&self) -> Option<Vec<(String, DataType, Remarks)>> {
        let Kind::Object(members) = &self.kind else { return None };
        let column = |member: &Member| {
            let mut remarks = Remarks::new();
            let data_type = member.data_type(&member.name, &mut remarks);
            (member.name.clone(), data_type, remarks)
        };
        Some(members.list.iter().map(column).collect())
    }

    /// Returns the Arrow type of the field at `path`, and adds the remarks about it and the fields inside it.
    pub fn data_type(&self, path: &str, remarks: &mut Remarks) -> DataType {
        match &self.kind {
            Kind::Null => DataType::Null,
            Kind::Boolean => DataType::Boolean,
            Kind::Text => DataType::Utf8,
            Kind::Number { range: (least, most), first_float: None } => {
                let fits = i64::try_from(*least).is_ok() && i64::try_from(*most).is_ok();
                if fits { DataType::Int64 } else { DataType::Decimal128(38, 0) }
            }
            Kind::Number { range, first_float: Some(place) } => {
                let long = LongIntegers::among_floats(Some(*range));
                remarks.extend(long.claim().map(|claim| (*place, format!("a fraction in the field {path} {claim}"))));
                if long == LongIntegers::Rounded { DataType::Utf8 } else { DataType::Float64 }
            }
            Kind::List(item) => DataType::List(Arc::new(Field::new_list_field(item.data_type(path, remarks), true))),
            Kind::Object(members) => {
                let field = |member: &Member| {
                    Field::new(&member.name, member.data_type(&format!("{path}.{}", member.name), remarks), true)
                };
                DataType::Struct(members.list.iter().map(field).collect())
            }
            Kind::Mixed(place) => {
                remarks
                    .push((*place, format!("the field {path} has values of several kinds, so they are kept as text")));
                DataType::Utf8
            }
        }
    }
}

impl Member {
    fn data_type(&self, path: &str, remarks: &mut Remarks) -> DataType {
        if let Some(place) = self.repeated {
            remarks.push((place, format!("an object has the field {path} twice, and only the last is read")));
        }
        self.shape.data_type(path, remarks)
    }
}

impl Kind {
    fn of(scalar: &Scalar, place: Place) -> Self {
        match scalar {
            Scalar::Null => Self::Null,
            Scalar::Boolean => Self::Boolean,
            Scalar::String(_) => Self::Text,
            Scalar::Integer(digits) => match digits.parse::<i128>() {
                Ok(value) if value.unsigned_abs() < 10u128.pow(38) => {
                    Self::Number { range: (value.min(0), value.max(0)), first_float: None }
                }
                _ => Self::Text,
            },
            // A number such as 1e999 is past the range of a float.
            Scalar::Float(text) if text.contains(['e', 'E']) && text.parse().is_ok_and(f64::is_infinite) => Self::Text,
            Scalar::Float(_) => Self::Number { range: (0, 0), first_float: Some(place) },
        }
    }
}
