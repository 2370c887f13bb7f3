//! Which handshakes are worth reporting. A live peer has one every two minutes, and each report is a write.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::internal::{Handshake, MAX_HANDSHAKES};
use postern_policy::PublicKey;

const INTERVAL: Duration = Duration::from_secs(60 * 60);

#[derive(Default)]
pub struct Handshakes {
    reported: BTreeMap<PublicKey, SystemTime>,
}

impl Handshakes {
    /// The next list for the report, unless the last one can stay. What does not fit waits for the next call.
    pub fn news(&mut self, seen: impl Iterator<Item = (PublicKey, SystemTime)>) -> Option<Vec<Handshake>> {
        let seen: BTreeMap<PublicKey, SystemTime> = seen.collect();
        self.reported.retain(|key, _| seen.contains_key(key));
        let is_news =
            |(key, time): &(PublicKey, SystemTime)| self.reported.get(key).is_none_or(|last| *time >= *last + INTERVAL);
        let news = Vec::from_iter(seen.into_iter().filter(is_news).take(MAX_HANDSHAKES));
        self.reported.extend(news.iter().copied());
        let entries = news.iter().filter_map(|&(key, time)| {
            Some(Handshake { public_key: key.to_string(), time: Time(time.try_into().ok()?) })
        });
        (!news.is_empty()).then(|| entries.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_is_news_once_an_hour_and_a_crowd_takes_turns() {
        let at = |minutes: u64| {
            (0..100).map(move |n| (PublicKey([n; 32]), SystemTime::UNIX_EPOCH + Duration::from_secs(minutes * 60)))
        };
        let mut handshakes = Handshakes::default();
        let counts = [0, 0, 2, 59, 60].map(|minutes| handshakes.news(at(minutes)).map(|news| news.len()));
        assert_eq!(counts, [Some(64), Some(36), None, None, Some(64)]);
    }
}
