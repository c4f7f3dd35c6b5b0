//! Converts between this crate's errors and DataFusion's. Rust allows these impls only beside one of the two types.

use datafusion_common::DataFusionError;

use crate::Error;

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        match error {
            Error::Caller(error) => error.downcast().map_or_else(Self::External, |error| *error),
            Error::Internal(why) => Self::Internal(why.into()),
            Error::TooManyRows => Self::ResourcesExhausted(error.to_string()),
            Error::Cancelled | Error::OverWorkLimit => Self::Execution(error.to_string()),
        }
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        Self::Caller(Box::new(error))
    }
}
