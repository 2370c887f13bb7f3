//! Prints the CustomResourceDefinitions as YAML.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("# Generated from the types in crds/ by `make generate`.");
    for definition in postern_crds::definitions() {
        print!("---\n{}", serde_saphyr::to_string(&definition)?);
    }
    Ok(())
}
