//! Variance, covariance and their kin, as functions of a count, two means and three co-moments.

/// Of some pairs `(y, x)`, in the order of SQL's arguments. A statistic of one argument has it as both.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moments {
    pub count: f64,
    pub mean_y: f64,
    pub mean_x: f64,
    /// The sums of products of deviations from the means.
    pub yy: f64,
    pub xx: f64,
    pub xy: f64,
}

impl Moments {
    /// The aggregates that give the fields, in their order.
    pub const PARTS: [&str; 6] = ["regr_count", "regr_avgy", "regr_avgx", "regr_syy", "regr_sxx", "regr_sxy"];

    pub fn from_parts([count, mean_y, mean_x, yy, xx, xy]: [f64; 6]) -> Self {
        Self { count, mean_y, mean_x, yy, xx, xy }
    }

    pub fn parts(self) -> [f64; 6] {
        [self.count, self.mean_y, self.mean_x, self.yy, self.xx, self.xy]
    }

    /// Those of both sets of pairs, by Chan, Golub and LeVeque's update, which does not cancel.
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

/// One of SQL's aggregates that [`Moments`] determine.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Statistic(usize);

type Formula = fn(Moments) -> Option<f64>;

/// Each one's name, the degree of the moments that it reads, and its value on at least one pair.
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
    pub fn named(name: &str) -> Option<Self> {
        STATISTICS.iter().position(|(own, ..)| *own == name).map(Self)
    }

    pub fn name(self) -> &'static str {
        STATISTICS[self.0].0
    }

    /// 0 if it is the count, 1 if it is a mean, and 2 if it reads the co-moments.
    pub fn degree(self) -> u8 {
        STATISTICS[self.0].1
    }

    pub fn of(self, moments: Moments) -> Option<f64> {
        (moments.count > 0.0 || self.degree() == 0).then_some(moments).and_then(STATISTICS[self.0].2)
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
