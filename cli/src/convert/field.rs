//! One place in a source policy, and the readers of what all sources share.
//!
//! A field that is not known could narrow what its rule allows. So nothing is passed over: a reader fails, and its caller
//! leaves that part closed.

use std::fmt::Display;
use std::net::IpAddr;

use postern_crds::fields::CidrText;
use postern_crds::v1alpha1::LabelSelector;
use postern_policy::{Cidr, CidrList};
use serde::Deserialize;
use serde_json::Value;

use crate::manifests::Remark;
use crate::manifests::yaml::Document;

/// The error says where something cannot be carried over, and why.
pub type Read<T> = Result<T, Remark>;

#[derive(Clone)]
pub struct Field<'a> {
    pub document: &'a Document,
    path: String,
    pub value: &'a Value,
}

impl<'a> Field<'a> {
    pub fn root(document: &'a Document) -> Self {
        Self { document, path: String::new(), value: &document.value }
    }

    pub fn get(&self, name: &str) -> Self {
        let path = if self.path.is_empty() { name.to_owned() } else { format!("{}.{name}", self.path) };
        Self { document: self.document, path, value: &self.value[name] }
    }

    pub fn is_absent(&self) -> bool {
        self.value.is_null()
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn namespace(&self) -> &'a str {
        self.document.namespace().unwrap_or_default()
    }

    pub fn remark(&self, message: impl Display) -> Remark {
        self.document.remark(&self.path, message)
    }

    pub fn left_closed(&self, why: impl Display) -> Remark {
        self.remark(format_args!("stays closed: {why}"))
    }

    /// An absent list has none.
    pub fn items(&self) -> Read<Vec<Self>> {
        let item = |(index, value)| Self { document: self.document, path: format!("{}[{index}]", self.path), value };
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::Array(items) => Ok(items.iter().enumerate().map(item).collect()),
            _ => Err(self.left_closed("it is not a list")),
        }
    }

    /// Fails unless it is an object with no other fields than these.
    pub fn only(&self, known: &[&str]) -> Read<()> {
        let fields = self.value.as_object().ok_or_else(|| self.left_closed("it is not an object"))?;
        match fields.iter().find(|(name, value)| !value.is_null() && !known.contains(&name.as_str())) {
            Some((name, _)) => Err(self.get(name).left_closed("Postern has nothing like this field")),
            None => Ok(()),
        }
    }

    pub fn text(&self) -> Read<&'a str> {
        self.value.as_str().ok_or_else(|| self.left_closed("it is not text"))
    }

    /// `None` if it is absent.
    pub fn number(&self) -> Read<Option<i64>> {
        match self.value {
            Value::Null => Ok(None),
            Value::String(text) => {
                text.parse().map(Some).map_err(|_| self.left_closed("a named port has no fixed number"))
            }
            other => other.as_i64().map(Some).ok_or_else(|| self.left_closed("it is not a whole number")),
        }
    }

    /// The other projects ignore bits past the prefix.
    pub fn cidr(&self) -> Read<Cidr> {
        let text = self.text()?;
        let masked = text.split_once('/').and_then(|(address, length)| {
            let address: IpAddr = address.parse().ok()?;
            Cidr::around(address, length.parse().ok()?).filter(|_| address.to_canonical() == address)
        });
        masked.map_or_else(|| text.parse().map_err(|error| self.left_closed(error)), Ok)
    }

    /// Postern matches a range inside the Service range with what was dialled, where the other projects match nothing.
    pub fn check_outside(&self, service_ranges: &CidrList, text: &CidrText) -> Read<()> {
        if text.0.parse().is_ok_and(|cidr| service_ranges.iter().any(|range| range.covers(cidr))) {
            return Err(self.left_closed(format_args!("{} would open Services wherever they lead: list them", text.0)));
        }
        Ok(())
    }

    pub fn cidrs(&self) -> Read<Vec<Cidr>> {
        self.items()?.iter().map(Self::cidr).collect()
    }

    /// An absent selector selects everything.
    pub fn selector(&self) -> Read<LabelSelector> {
        if self.is_absent() {
            return Ok(LabelSelector::default());
        }
        self.only(&["matchLabels", "matchExpressions"])?;
        self.get("matchExpressions").items()?.iter().try_for_each(|it| it.only(&["key", "operator", "values"]))?;
        LabelSelector::deserialize(without_nulls(self.value)).map_err(|error| self.left_closed(error))
    }
}

/// A label's value stays, since a selector without that label would select more.
fn without_nulls(value: &Value) -> Value {
    match value {
        Value::Object(fields) => {
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            let keep = |(name, value): (&String, &Value)| {
                (name.clone(), if name == "matchLabels" { value.clone() } else { without_nulls(value) })
            };
            Value::Object(present.map(keep).collect())
        }
        Value::Array(items) => items.iter().map(without_nulls).collect(),
        other => other.clone(),
    }
}

/// The items that can be read. Each of the others leaves a remark.
pub fn readable<T>(items: impl IntoIterator<Item = Read<T>>, remarks: &mut Vec<Remark>) -> Vec<T> {
    items.into_iter().filter_map(|item| item.map_err(|remark| remarks.push(remark)).ok()).collect()
}

pub fn texts(cidrs: impl IntoIterator<Item = Cidr>) -> Vec<CidrText> {
    cidrs.into_iter().map(|cidr| CidrText(cidr.to_string())).collect()
}

pub fn everywhere() -> Vec<Cidr> {
    [IpAddr::from([0_u8; 4]), IpAddr::from([0_u8; 16])].into_iter().filter_map(|it| Cidr::around(it, 0)).collect()
}

/// In the other projects a leading `*.` stands for one label. In Postern that stands for any number, and `**.` for one.
pub fn one_label_wildcard(pattern: &str) -> String {
    pattern.strip_prefix("*.").map_or_else(|| pattern.to_owned(), |rest| format!("**.{rest}"))
}

/// Where a cluster's own addresses usually are.
pub fn private_ranges() -> Vec<Cidr> {
    let ranges = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7"];
    ranges.iter().filter_map(|range| range.parse().ok()).collect()
}

pub fn opens_part_of(range: Cidr, cidrs: &[Cidr], except: &[Cidr]) -> bool {
    cidrs.iter().any(|it| it.overlaps(range)) && !except.iter().any(|it| it.covers(range))
}
