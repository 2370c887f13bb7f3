//! Watches that keep only what their reader needs, and that never show half of a list.

use std::fmt::Debug;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;

use crate::{Change, Key, jittered_backoff};

/// A watch is renewed this often. One whose connection has died in silence, as in a long partition, lasts no longer.
const WATCH_SECONDS: u32 = 60;

/// Watches for ever, passing each object through `keep` as it arrives.
pub fn watch<K, T>(
    api: Api<K>,
    config: watcher::Config,
    keep: impl Fn(K) -> T + Send + 'static,
) -> impl Stream<Item = Change<T>> + Send
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    T: Send,
{
    let entry = move |mut object: K| {
        object.meta_mut().managed_fields = None;
        (Key::of(&object), keep(object))
    };
    stream::unfold(
        (watcher::watcher(api, config.timeout(WATCH_SECONDS)).boxed(), entry),
        async |(mut events, entry)| {
            let (mut listed, mut failures) = (Vec::new(), 0);
            let change = loop {
                match events.next().await? {
                    Ok(Event::Init) => listed.clear(),
                    Ok(Event::InitApply(object)) => listed.push(entry(object)),
                    Ok(Event::InitDone) => break Change::Replace(listed),
                    Ok(Event::Apply(object)) => {
                        let (key, value) = entry(object);
                        break Change::Upsert(key, value);
                    }
                    Ok(Event::Delete(object)) => {
                        let (key, value) = entry(object);
                        break Change::Remove(key, value);
                    }
                    Err(error) => {
                        // An expired watch shows that the API server is there, and a new list will mend it.
                        let expired = matches!(&error, watcher::Error::WatchError(status) if status.code == 410);
                        failures = if expired { 1 } else { failures + 1 };
                        tracing::warn!(kind = %K::kind(&()), %error, "watch failed");
                        // The cap is low because nothing new is enforced until the watch is back.
                        tokio::time::sleep(jittered_backoff(
                            failures,
                            Duration::from_millis(100),
                            Duration::from_secs(1),
                        ))
                        .await;
                    }
                }
            };
            Some((change, (events, entry)))
        },
    )
}
