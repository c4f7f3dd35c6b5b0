//! Variance, covariance and the regression aggregates, as functions of a count, two means and three co-moments.

/// A summary of some pairs `(y, x)`, named in the order of SQL's arguments. For an aggregate of one argument, such as
/// `stddev`, that argument is both `y` and `x`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moments {
    /// The number of pairs.
    pub count: f64,
    /// The mean of `y`.
    pub mean_y: f64,
    /// The mean of `x`.
    pub mean_x: f64,
    /// The sum of `(y - mean_y)²`.
    pub yy: f64,
    /// The sum of `(x - mean_x)²`.
    pub xx: f64,
    /// The sum of `(x - mean_x) * (y - mean_y)`.
    pub xy: f64,
}

impl Moments {
    /// The names of the SQL aggregates that compute the fields, in the order of the fields.
    pub const PARTS: [&str; 6] = ["regr_count", "regr_avgy", "regr_avgx", "regr_syy", "regr_sxx", "regr_sxy"];

    /// Builds a summary from the results of the aggregates in [`Self::PARTS`].
    #[inline]
    pub fn from_parts([count, mean_y, mean_x, yy, xx, xy]: [f64; 6]) -> Self {
        Self { count, mean_y, mean_x, yy, xx, xy }
    }

    /// Returns the fields in the order of [`Self::PARTS`].
    #[inline]
    pub fn parts(self) -> [f64; 6] {
        [self.count, self.mean_y, self.mean_x, self.yy, self.xx, self.xy]
    }

    /// Returns the summary of both sets of pairs. It uses the update rule of Chan, Golub and LeVeque, which avoids
    /// subtracting large, nearly equal sums.
    #[inline]
    pub fn merged(self, other: Self) -> Self {
        if self.count == 0.0 || other.count == 0.0 {
            return if self.count == 0.0 { other } else { self };
        }
        let count = self.count + other.count;
        let (dy, dx, share) = (other.mean_y - self.mean_y, other.mean_x - self.mean_x, other.count / count);
        let weight = self.count * share;
        let mean = |a: f64, b: f64| if a.is_finite() && b.is_finite() { a + (b - a) * share } else { a + b };
        Self {
            count,
            mean_y: mean(self.mean_y, other.mean_y),
            mean_x: mean(self.mean_x, other.mean_x),
            yy: self.yy + other.yy + dy * dy * weight,
            xx: self.xx + other.xx + dx * dx * weight,
            xy: self.xy + other.xy + dx * dy * weight,
        }
    }
}

/// A SQL aggregate that can be computed from [`Moments`], such as `stddev` or `corr`. It is serialized as its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Statistic(usize);

type Formula = fn(Moments) -> Option<f64>;

/// The name of each statistic, its [degree](Statistic::degree), and its formula for at least one pair.
const STATISTICS: [(&str, u8, Formula); 16] = [
    ("var", 2, |m| (m.count > 1.0).then(|| m.yy / (m.count - 1.0))),
    ("var_pop", 2, |m| Some(m.yy / m.count)),
    ("stddev", 2, |m| (m.count > 1.0).then(|| (m.yy / (m.count - 1.0)).sqrt())),
    ("stddev_pop", 2, |m| Some((m.yy / m.count).sqrt())),
    ("covar_samp", 2, |m| (m.count > 1.0).then(|| m.xy / (m.count - 1.0))),
    ("covar_pop", 2, |m| Some(m.xy / m.count)),
    ("corr", 2, |m| match (m.mean_y.is_nan(), m.mean_x.is_nan()) {
        (true, true) => Some(f64::NAN),
        (false, false) if m.count > 1.0 && m.xx != 0.0 && m.yy != 0.0 => {
            Some((m.xy / m.xx.sqrt() / m.yy.sqrt()).clamp(-1.0, 1.0))
        }
        _ => None,
    }),
    ("regr_count", 0, |m| Some(m.count)),
    ("regr_avgy", 1, |m| Some(m.mean_y)),
    ("regr_avgx", 1, |m| Some(m.mean_x)),
    ("regr_syy", 2, |m| Some(m.yy)),
    ("regr_sxx", 2, |m| Some(m.xx)),
    ("regr_sxy", 2, |m| Some(m.xy)),
    ("regr_slope", 2, |m| (m.count > 1.0 && m.xx != 0.0).then(|| m.xy / m.xx)),
    ("regr_intercept", 2, |m| (m.count > 1.0 && m.xx != 0.0).then(|| m.mean_y - m.xy / m.xx * m.mean_x)),
    ("regr_r2", 2, |m| (m.count > 1.0 && m.xx != 0.0 && m.yy != 0.0).then(|| (m.xy / m.xx) * (m.xy / m.yy))),
];

impl Statistic {
    /// Returns the statistic whose SQL function is called `name`.
    pub fn named(name: &str) -> Option<Self> {
        STATISTICS.iter().position(|(own, ..)| *own == name).map(Self)
    }

    /// Returns the name of the statistic's SQL function.
    pub fn name(self) -> &'static str {
        STATISTICS[self.0].0
    }

    /// Returns 0 if the statistic is the count, 1 if it is a mean, and 2 if it needs the co-moments.
    pub fn degree(self) -> u8 {
        STATISTICS[self.0].1
    }

    /// Computes the statistic. Returns `None` where SQL gives NULL, as for the variance of one row.
    #[inline]
    pub fn of(self, moments: Moments) -> Option<f64> {
        let (_, degree, formula) = STATISTICS[self.0];
        if moments.count > 0.0 || degree == 0 { formula(moments) } else { None }
    }
}

impl From<Statistic> for String {
    fn from(statistic: Statistic) -> Self {
        statistic.name().into()
    }
}

impl TryFrom<String> for Statistic {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        Self::named(&name).ok_or_else(|| format!("there is no statistic called {name}"))
    }
}
