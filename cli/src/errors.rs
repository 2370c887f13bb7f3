//! Errors in words for the user.

use std::error::Error;

use kube::client::AuthError;
use kube::runtime::watcher;

use crate::cluster::UNAUTHORIZED;

/// An error's chain on one line. Libraries often quote their cause, which is then not said again.
pub fn causes(error: &anyhow::Error) -> String {
    let mut said: Vec<String> = Vec::new();
    for cause in error.chain() {
        if let Some(error) = cause.downcast_ref::<kube::Error>() {
            said.push(of_client(error));
            break;
        }
        // A watcher's error only wraps the client's.
        if cause.is::<watcher::Error>() && cause.source().is_some() {
            continue;
        }
        let cause = without_number(&cause.to_string());
        if !said.iter().any(|earlier| earlier.contains(&cause)) {
            said.push(cause);
        }
    }
    said.join(": ")
}

/// The client's own texts are dumps of fields, or name each layer that the error has passed through.
fn of_client(error: &kube::Error) -> String {
    let chain = || anyhow::Chain::new(error);
    let root = chain().last().map(ToString::to_string).unwrap_or_default();
    let root = without_number(&root);
    match (error, chain().find_map(|cause| cause.downcast_ref::<AuthError>())) {
        (kube::Error::Api(status), _) if status.code == UNAUTHORIZED => {
            "the API server does not accept your credentials: log in again".into()
        }
        (kube::Error::Api(status), _) => without_expression(&status.message),
        (_, Some(AuthError::AuthExecStart(_))) => format!("the kubeconfig's credential plugin cannot be run: {root}"),
        (_, Some(AuthError::AuthExecRun { cmd, out })) => {
            let printed = String::from_utf8_lossy(&out.stderr);
            format!("the credential plugin {cmd} failed ({}) {}", out.status, printed.trim()).trim_end().into()
        }
        (_, Some(_)) => format!("the kubeconfig's credentials cannot be used: {root}"),
        (kube::Error::Service(_) | kube::Error::HyperError(_), _) if root.starts_with("invalid peer certificate") => {
            "the API server's certificate does not fit the kubeconfig's authority or its address".into()
        }
        (kube::Error::Service(_) | kube::Error::HyperError(_), _) if chain().any(is_of_proxy) => {
            format!("cannot reach the API server through the proxy: {}", root.trim_start_matches("tunnel error: "))
        }
        (kube::Error::Service(_) | kube::Error::HyperError(_), _) => format!("cannot reach the API server: {root}"),
        _ => root,
    }
}

/// The types of these errors are private to their library.
fn is_of_proxy(error: &(dyn Error + 'static)) -> bool {
    let text = error.to_string();
    text.starts_with("tunnel error") || text.starts_with("SOCKS error")
}

/// Drops the `(os error 2)` that follows the system's own words.
fn without_number(text: &str) -> String {
    let Some((words, rest)) = text.split_once(" (os error ") else { return text.into() };
    format!("{words}{}", rest.split_once(')').map_or("", |(_number, advice)| advice))
}

/// The API server follows its description of a name with the regular expression that it checks the name by.
fn without_expression(message: &str) -> String {
    match message.split_once(", regex used for validation is ") {
        Some((words, _)) => format!("{words})"),
        None => message.into(),
    }
}
