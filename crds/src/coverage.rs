//! Which nodes run a daemon. The chart gives its DaemonSets the same conditions.

use std::collections::BTreeMap;

const OS_LABEL: &str = "kubernetes.io/os";

#[derive(Clone, Debug, Default)]
pub struct Coverage {
    required: Vec<(String, String)>,
    excluded: Vec<(String, String)>,
}

impl Coverage {
    /// A node must have all of the `required` labels and none of the `excluded` ones. Each is `KEY=VALUE`.
    pub fn new<'a>(required: impl IntoIterator<Item = &'a str>, excluded: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            required: required.into_iter().map(label).collect(),
            excluded: excluded.into_iter().map(label).collect(),
        }
    }

    /// Why no daemon runs on a node with these labels. `None` if one should.
    pub fn why_left_out(&self, labels: &BTreeMap<String, String>) -> Option<String> {
        let has = |(key, value): &&(String, String)| labels.get(key) == Some(value);
        if let Some(os) = labels.get(OS_LABEL).filter(|os| *os != "linux") {
            return Some(format!("it runs {os}"));
        }
        if let Some((key, value)) = self.excluded.iter().find(has) {
            return Some(format!("the chart's node.leaveOut lists its label {key}={value}"));
        }
        let (key, value) = self.required.iter().find(|label| !has(label))?;
        Some(format!("it lacks the label {key}={value} of the chart's node.nodeSelector"))
    }
}

fn label(text: &str) -> (String, String) {
    let (key, value) = text.split_once('=').unwrap_or((text, ""));
    (key.to_owned(), value.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_left_out_for_its_system_an_excluded_label_or_a_missing_one() {
        let coverage = Coverage::new(["pool=a"], ["type=virtual"]);
        let why = |labels: &[&str]| coverage.why_left_out(&labels.iter().map(|it| label(it)).collect());
        assert_eq!(why(&["pool=a", "kubernetes.io/os=linux", "type=real"]), None);
        assert_eq!(why(&["pool=a", "kubernetes.io/os=windows"]).unwrap(), "it runs windows");
        assert!(why(&["pool=a", "type=virtual"]).unwrap().contains("node.leaveOut"));
        assert!(why(&["pool=b"]).unwrap().contains("pool=a"));
    }
}
