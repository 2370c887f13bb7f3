//! A whole folder, applied at once.

use std::fs;

use anyhow::Result;
use postern_e2e::cluster::{self, kubectl};
use postern_e2e::{Caller, Server, Tenant};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::one_of_each;
use crate::{LISTED, UNLISTED};

#[test]
fn a_folder_converges_in_whatever_order_its_files_are_applied() -> Result<()> {
    let _turn = cluster::shared();
    let (server, mut random) = (Server::outside()?, StdRng::seed_from_u64(1));
    let mut orders = [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 4, 5]];
    orders[2..].iter_mut().for_each(|order| order.shuffle(&mut random));
    for order in orders {
        let (tenant, folder) = (Tenant::new("any-order")?, tempfile::tempdir()?);
        let (objects, user) = (one_of_each(&tenant), Caller::on_host("web-1", tenant.uid)?);
        user.reaches(server.at(UNLISTED))?;
        for (place, (object, spec)) in order.iter().zip(&objects) {
            fs::write(folder.path().join(format!("{place}.json")), object.manifest(spec.clone()).to_string())?;
        }
        let files = format!("--filename={}", folder.path().display());
        kubectl(&["apply", "--server-side", "--validate=false", &files])?;
        kubectl(&["wait", "--for=condition=Ready", "--timeout=60s", &files])?;
        user.reaches(server.at(LISTED))?;
        user.is_refused(server.at(UNLISTED))?;
        objects[3..].iter().try_for_each(|(object, _)| object.becomes("Active"))?;
    }
    Ok(())
}
