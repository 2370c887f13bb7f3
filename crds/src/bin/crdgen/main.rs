//! Prints the CustomResourceDefinitions as YAML, or with `--reference` as a page of the manual.

mod reference;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let definitions = postern_crds::definitions();
    if std::env::args().any(|argument| argument == "--reference") {
        print!("{}", reference::page(&serde_json::to_value(definitions)?));
        return Ok(());
    }
    println!("# Generated from the types in crds/ by `make generate`.");
    for definition in definitions {
        print!("---\n{}", serde_saphyr::to_string(&definition)?);
    }
    Ok(())
}
