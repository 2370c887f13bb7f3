//! The protobuf messages of ttrpc and of NRI's `v1alpha1`, with only the fields that the daemon uses.

use prost::Message;

/// Numbers of NRI's `Event`.
pub const RUN_POD_SANDBOX: i32 = 1;
pub const STOP_POD_SANDBOX: i32 = 2;
pub const REMOVE_POD_SANDBOX: i32 = 3;
pub const CREATE_CONTAINER: i32 = 4;

/// gRPC's codes.
pub const FAILED_PRECONDITION: i32 = 9;
pub const UNIMPLEMENTED: i32 = 12;

#[derive(Message)]
pub struct Request {
    #[prost(string, tag = 1)]
    pub service: String,
    #[prost(string, tag = 2)]
    pub method: String,
    #[prost(bytes = "vec", tag = 3)]
    pub payload: Vec<u8>,
}

#[derive(Message)]
pub struct Response {
    #[prost(message, optional, tag = 1)]
    pub status: Option<Status>,
    #[prost(bytes = "vec", tag = 2)]
    pub payload: Vec<u8>,
}

#[derive(Message)]
pub struct Status {
    #[prost(int32, tag = 1)]
    pub code: i32,
    #[prost(string, tag = 2)]
    pub message: String,
}

#[derive(Message)]
pub struct RegisterPluginRequest {
    #[prost(string, tag = 1)]
    pub plugin_name: String,
    #[prost(string, tag = 2)]
    pub plugin_idx: String,
}

#[derive(Message)]
pub struct ConfigureRequest {
    /// In milliseconds.
    #[prost(int64, tag = 5)]
    pub request_timeout: i64,
}

#[derive(Message)]
pub struct ConfigureResponse {
    /// One bit for each event, the lowest for number 1.
    #[prost(int32, tag = 2)]
    pub events: i32,
    #[prost(message, optional, tag = 3)]
    pub failure_policy: Option<FailurePolicy>,
}

#[derive(Message)]
pub struct FailurePolicy {
    #[prost(bool, tag = 1)]
    pub fail_request: bool,
    #[prost(bool, tag = 2)]
    pub keep_connected: bool,
}

#[derive(Message)]
pub struct SynchronizeRequest {
    #[prost(message, repeated, tag = 1)]
    pub pods: Vec<PodSandbox>,
    #[prost(bool, tag = 3)]
    pub more: bool,
}

#[derive(Message)]
pub struct SynchronizeResponse {
    #[prost(bool, tag = 2)]
    pub more: bool,
}

/// The request of `CreateContainer`, and of each method for a sandbox.
#[derive(Message)]
pub struct PodRequest {
    #[prost(message, optional, tag = 1)]
    pub pod: Option<PodSandbox>,
}

/// What older runtimes send in place of the methods for a sandbox.
#[derive(Message)]
pub struct StateChangeEvent {
    #[prost(int32, tag = 1)]
    pub event: i32,
    #[prost(message, optional, tag = 2)]
    pub pod: Option<PodSandbox>,
}

#[derive(Message)]
pub struct PodSandbox {
    #[prost(string, tag = 1)]
    pub id: String,
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(string, tag = 3)]
    pub uid: String,
    #[prost(string, tag = 4)]
    pub namespace: String,
    #[prost(message, optional, tag = 8)]
    pub linux: Option<LinuxPodSandbox>,
    #[prost(string, repeated, tag = 10)]
    pub ips: Vec<String>,
}

#[derive(Message)]
pub struct LinuxPodSandbox {
    #[prost(message, repeated, tag = 5)]
    pub namespaces: Vec<LinuxNamespace>,
}

#[derive(Message)]
pub struct LinuxNamespace {
    #[prost(string, tag = 1)]
    pub kind: String,
    #[prost(string, tag = 2)]
    pub path: String,
}
