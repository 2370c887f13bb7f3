use postern_runtime::Key;

use super::*;

fn peer(holder: &str, key: &str) -> NumberRequest {
    let spec = AllocationSpec { holder: holder.into(), public_key: Some(key.into()), expires_at: None };
    NumberRequest { pool: Pool::Peer, spec, range: 1..=3 }
}

fn stored(name: &str, spec: AllocationSpec) -> (Key, StoredAllocation) {
    (Key::global(name), StoredAllocation { uid: format!("uid of {name}"), spec })
}

fn table_of(allocations: Vec<(Key, StoredAllocation)>) -> AllocationTable {
    let mut table = AllocationTable::default();
    table.observe(Change::Replace(allocations));
    table
}

/// Lets each write succeed and the watch show it. Returns what was written.
fn settle(table: &mut AllocationTable) -> Vec<String> {
    let mut written = Vec::new();
    for write in table.take_writes() {
        match write {
            Write::Create { name, spec } => {
                let (key, object) = stored(&name, spec);
                table.observe(Change::Upsert(key, object));
                written.push(format!("create {name}"));
            }
            Write::Delete { name, .. } => {
                let (key, object) = stored(&name, table.entries[&name].spec.clone());
                table.observe(Change::Remove(key, object));
                written.push(format!("delete {name}"));
            }
        }
    }
    written
}

#[test]
fn a_number_is_held_only_once_the_watch_shows_it_and_is_asked_for_once() {
    let (mut table, request) = (table_of(vec![]), peer("acme/a", "key"));
    for _ in 0..2 {
        table.allocate(request.clone());
        assert_eq!(table.number(&request), Claim::Pending);
    }
    assert_eq!(Vec::from_iter(table.key_holders("key")), ["acme/a"], "the key is taken while the write is under way");
    assert_eq!(settle(&mut table), ["create peer.1"]);
    assert_eq!(table.number(&request), Claim::Held(1));
    table.allocate(request);
    assert_eq!(table.take_writes(), []);
}

#[test]
fn a_freed_peer_number_is_reused_last_also_by_a_new_leader() {
    let mut table = table_of(vec![stored("peer.2", peer("acme/old", "old").spec)]);
    for name in ["acme/a", "acme/b"] {
        table.allocate(peer(name, name));
    }
    assert_eq!(settle(&mut table), ["create peer.3", "create peer.1"]);
}

#[test]
fn a_full_pool_refuses_until_a_release_has_been_seen() {
    let mut table = table_of(vec![]);
    for name in ["acme/a", "acme/b", "acme/c", "acme/late"] {
        table.allocate(peer(name, name));
    }
    settle(&mut table);
    let late = peer("acme/late", "acme/late");
    table.release(&(Pool::Peer, "acme/b".into()));
    assert_eq!(table.number(&late), Claim::Exhausted);
    assert_eq!(settle(&mut table), ["delete peer.2"]);
    assert_eq!([(); 2].map(|()| table.collect_garbage(|_| true, Instant::now())), [true, false]);
    table.allocate(late);
    assert_eq!(settle(&mut table), ["create peer.2"]);
}

#[test]
fn a_holder_loses_a_second_number_and_one_for_another_key() {
    let spec = peer("acme/a", "key").spec;
    let mut table = table_of(vec![stored("peer.1", spec.clone()), stored("peer.2", spec)]);
    table.allocate(peer("acme/a", "key"));
    assert_eq!(settle(&mut table), ["delete peer.2"]);
    table.allocate(peer("acme/a", "new key"));
    assert_eq!(table.key_holders("key").count(), 0);
    assert_eq!(settle(&mut table), ["delete peer.1", "create peer.3"]);
}

#[test]
fn a_creation_that_never_shows_is_made_again_and_one_that_shows_is_kept() {
    let mut table = table_of(vec![]);
    table.allocate(peer("acme/a", "key"));
    table.take_writes();
    assert_eq!(table.observe(Change::Replace(vec![])), [], "a list may be older than the creation");
    assert_eq!(table.abandon_if_unseen("peer.1"), Some((Pool::Peer, "acme/a".into())));
    table.allocate(peer("acme/a", "key"));
    assert_eq!(settle(&mut table), ["create peer.2"]);
    assert_eq!(table.abandon_if_unseen("peer.2"), None);
}

#[test]
fn an_allocation_outlasts_its_holder_by_an_hour_without_a_break() {
    let (mut table, start) = (table_of(vec![stored("peer.1", peer("acme/a", "key").spec)]), Instant::now());
    for (minute, exists, writes) in [(0, false, 0), (50, true, 0), (70, false, 0), (129, false, 0), (130, false, 1)] {
        table.collect_garbage(|_| exists, start + Duration::from_secs(minute * 60));
        assert_eq!(table.take_writes().len(), writes, "at minute {minute}");
    }
}

#[test]
fn a_grants_first_expiry_stays() {
    let until = |second| {
        let time = serde_json::from_value(serde_json::json!(jiff::Timestamp::from_second(second).unwrap())).unwrap();
        AllocationSpec { holder: "acme/grant".into(), public_key: None, expires_at: Some(time) }
    };
    let mut table = table_of(vec![]);
    table.record_expiry(until(100));
    assert_eq!(table.recorded_expiry("acme/grant"), None);
    settle(&mut table);
    table.record_expiry(until(200));
    assert_eq!((table.take_writes().len(), table.recorded_expiry("acme/grant")), (0, Some(&until(100))));
}
