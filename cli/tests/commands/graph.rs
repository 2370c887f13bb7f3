use crate::Desk;

fn arrows(flags: &str) -> Vec<String> {
    let graph =
        Desk::new().postern(&format!("graph -f cluster.yaml -f federation.yaml -o json {flags}")).gives(0, "").json();
    let title = |side: &str, index: &serde_json::Value| {
        graph[side][index.as_u64().unwrap() as usize]["title"].as_str().unwrap()
    };
    let arrows = graph["arrows"].as_array().unwrap().iter().map(|arrow| {
        let line = if arrow["open"] == true { "->" } else { ".." };
        format!("{} {line} {}", title("callers", &arrow["from"]), title("destinations", &arrow["to"]))
    });
    arrows.collect()
}

#[test]
fn every_kind_of_caller_points_at_what_it_reaches() {
    let expected = [
        "tenant:acme -> rule acme/cdn",
        "tenant:acme -> rule acme/payments",
        "tenant:acme -> acme's mysql",
        "peer:acme/laptop -> acme's mysql",
        "peer:acme/laptop -> Service acme/web",
        "peer:acme/lost .. acme's mysql",
        "peer:acme/lost .. Service acme/web",
        "tenant:bank -> anywhere",
        "tenant:bank -> bridge partner-trusted",
        "tenant:bank .. bridge partner-paused",
        "federation:friend -> grant acme/wide",
        "federation:partner -> Service acme/web",
        "federation:partner -> grant acme/migration",
        "federation:partner -> grant bank/ledger",
    ];
    assert_eq!(arrows(""), expected);
    assert_eq!(arrows("-n bank"), [expected[7], expected[8], expected[9], expected[13]]);
}

#[test]
fn a_peer_is_not_shown_to_reach_a_service_on_a_web_node() {
    let desk = Desk::new();
    desk.write("web.yaml", desk.read("cluster.yaml").replace("fd00:6d16:101:", "fd00:6d16:1:"));
    let arrows =
        |file: &str| desk.postern(&format!("graph -f {file} -o json")).json()["arrows"].as_array().unwrap().len();
    assert_eq!(arrows("web.yaml"), arrows("cluster.yaml") - 2);
}

#[test]
fn text_that_a_tenant_wrote_never_becomes_markup() {
    let desk = Desk::new();
    desk.write("named.yaml", desk.read("cluster.yaml").replace("suspended: true", r#"displayName: "<script>\"]\n&""#));
    desk.postern("graph -f named.yaml -o svg").gives(0, ">&#60;script&#62;&#34;] &#38;</text>");
    desk.postern("graph -f named.yaml").gives(0, "<br>#60;script#62;#34;] #38;<br>");
}
