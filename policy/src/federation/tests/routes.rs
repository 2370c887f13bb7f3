use serde_json::json;

use super::*;

#[test]
fn a_path_has_one_spelling() {
    for text in ["/a/b", "/a/b/", "//a///b", "/a/./b", "/a/c/../b", "/a/c/%2e%2E/%62", "/a/b?x=/../c;%"] {
        assert_eq!(Path::normalise(text).unwrap().to_string(), "/a/b", "{text}");
    }
}

#[test]
fn a_path_that_servers_read_in_different_ways_is_refused() {
    for (text, expected) in [
        ("a/b", PathError::Relative),
        ("http://host/a", PathError::Relative),
        ("/a%2fb", PathError::Character('/')),
        ("/a\\b", PathError::Character('\\')),
        ("/a/..;/b", PathError::Character(';')),
        ("/a/%252e%252e/b", PathError::Character('%')),
        ("/a%00", PathError::Character('\0')),
        ("/a#/../b", PathError::Character('#')),
        ("/a%2", PathError::Escape),
        ("/a%+2", PathError::Escape),
        ("/%c0%ae", PathError::Escape),
        ("/../a", PathError::Parent),
        ("/a//../b", PathError::Parent),
    ] {
        assert_eq!(Path::normalise(text), Err(expected), "{text}");
    }
}

#[test]
fn the_first_matching_route_says_what_is_asked_for() {
    let settings: Settings = serde_json::from_value(json!({"routes": [
        {"path": "/{namespace}/{kind}/{id}/migrate", "methods": ["POST"], "scope": "migrate"},
        {"path": "/*/reports", "namespace": "acme", "kind": "report", "id": "all"},
        {"path": "/{namespace}/{kind}/{id}/**"},
        {"path": "/{namespace}/{kind}"},
    ]}))
    .unwrap();
    for (method, path, expected) in [
        ("POST", "/acme/skill/x/migrate", Some("acme skill x migrate")),
        ("POST", "/acme/skill/X/MIGRATE/", Some("acme skill X migrate")),
        ("GET", "/acme/skill/x/migrate", Some("acme skill x read")),
        ("DELETE", "/acme/skill/x", Some("acme skill x write")),
        ("HEAD", "/acme/skill", Some("acme skill - read")),
        ("GET", "/v2/reports", Some("acme report all read")),
        ("GET", "/acme", None),
    ] {
        let normal = Path::normalise(path).unwrap();
        let show = |it: Access| format!("{} {} {} {}", it.namespace, it.kind, it.id.unwrap_or("-"), it.scope);
        assert_eq!(settings.access(method, &normal).map(show).as_deref(), expected, "{method} {path}");
    }
}

#[test]
fn a_route_that_is_unclear_is_refused_with_its_cause() {
    for (route, cause) in [
        (json!({"path": "/skills/{id}", "kind": "skill"}), "its namespace exactly once"),
        (json!({"path": "/{namespace}/{kind}", "kind": "skill"}), "its kind exactly once"),
        (json!({"path": "/{namespace}/{kind}/{id}/{id}"}), "id only once"),
        (json!({"path": "/{namespace}/{kind}/{name}"}), "\"{name}\" is not a plain name"),
        (json!({"path": "/{namespace}/**/{kind}"}), "\"**\" is not a plain name"),
        (json!({"path": "{namespace}/{kind}"}), "must start with '/'"),
        (json!({"path": "/{namespace}/{kind}", "methods": ["GET,POST"]}), "not a method"),
        (json!({"path": "/{namespace}/{kind}", "scopes": ["read"]}), "unknown field `scopes`"),
    ] {
        let error = serde_json::from_value::<Route>(route).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
