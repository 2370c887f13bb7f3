# Cargo profile of the programs and the image.
PROFILE ?= release
generate lint check test test-platforms test-cloud test-pod-namespaces test-upgrade test-flux e2e e2e-kind demo: PROFILE = dev
export PROFILE

# State folder of the local cluster. Clusters in different folders run side by side.
CLUSTER_DIR ?= .cluster
export CLUSTER_DIR

# The pods' network of `cluster-up` and `demo`: ptp, bridge, cloud, cloud-ipv4, redirect, macvlan, flannel, cilium or cilium-bpf.
export NETWORK
test test-upgrade test-flux bench bench-vpn: override NETWORK = ptp

CLUSTER := e2e/cluster/cluster.sh

.NOTPARALLEL:
.PHONY: help deps build generate lint check test test-platforms test-cloud test-pod-namespaces test-upgrade test-flux test-quickstart test-debian-13 e2e e2e-kind chaos fuzz deny image dist demo bench bench-vpn cluster-up cluster-down

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  make %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

deps: ## Install missing system packages; put Kubernetes, Helm, CoreDNS and the proxies into the user's cache
	@scripts/packages.sh all
	@scripts/proxies.sh >/dev/null
	@scripts/integrations.sh >/dev/null
	@scripts/tools.sh

build: ## Build the programs (PROFILE=release|dev)
	@scripts/packages.sh build
	cargo build --workspace --locked --profile $(PROFILE) --bins

generate: ## Regenerate the CRDs, the API reference, the page of chart values and the README's picture
	@scripts/packages.sh build
	@scripts/generate.sh

lint: ## Check formatting, lints, the chart, the workflows and the generated files
	@scripts/packages.sh lint
	@scripts/lint.sh

check: lint ## Lint, and run every test that needs neither root nor a cluster
	@scripts/unprivileged-tests.sh

# What can fail for want of a package comes before anything long.
.PHONY: guest-kernels
guest-kernels:
	@scripts/packages.sh all
	@scripts/guest-tests.sh --prepare

test: guest-kernels deps lint build ## Run everything: lint, the crates' tests, and the end-to-end suite on a fresh cluster
	cargo test --workspace --locked
	@scripts/guest-tests.sh
	@CLUSTER_DIR=$(CLUSTER_DIR)/test $(CLUSTER) run e2e/suite.sh
	@e2e/conformance.sh bridge cloud redirect

test-platforms: deps build ## Run the conformance suite on every network, and on kind (ONLY=network)
	@e2e/conformance.sh $(or $(ONLY),ptp bridge cloud redirect flannel cilium cilium-bpf kind)

test-cloud: deps build ## Test private addresses, the VPN and bridges on a network that drops foreign addresses
	@e2e/cloud.sh

test-pod-namespaces: deps build ## Test rules inside pods, on the networks that bypass the node (ONLY=network)
	@e2e/pod-namespaces.sh $(or $(ONLY),macvlan redirect cilium cilium-bpf)

test-upgrade: deps build ## Check the Rust API against release 0.2.0, and upgrade from that release under traffic
	@scripts/semver.sh
	@e2e/upgrade.sh

test-flux: deps build ## Let Flux's kustomize-controller apply Postern's objects to a fresh cluster
	@scripts/tools.sh flux
	@CLUSTER_DIR=$(CLUSTER_DIR)/flux $(CLUSTER) run e2e/suite.sh flux::

test-quickstart: deps ## Follow the README's commands for Docker and kind, with an engine of its own
	@CLUSTER_DIR=$(CLUSTER_DIR)/quickstart $(CLUSTER) run-engine e2e/quickstart.sh

test-debian-13: ## Run the package steps of `make deps` in a fresh Debian 13
	@e2e/debian-13.sh

e2e: build ## Run the end-to-end suite on the cluster that is up (ONLY=part_of_a_name)
	@e2e/suite.sh $(ONLY)

e2e-kind: deps build ## Run the end-to-end suite on a fresh kind cluster (KIND_NODE_IMAGE=...)
	@CLUSTER_DRIVER=kind CLUSTER_DIR=$(CLUSTER_DIR)/kind $(CLUSTER) run e2e/suite.sh

chaos: deps build ## Inject faults into a fresh cluster while objects change (CHAOS_FAULTS=200, CHAOS_SEED=1, NETWORK, POD_NAMESPACES)
	@CHAOS_FAULTS=$(or $(CHAOS_FAULTS),200) CLUSTER_DIR=$(CLUSTER_DIR)/chaos $(CLUSTER) run e2e/suite.sh chaos::

fuzz: ## Fuzz each parser (ONLY=target, FUZZ_SECONDS=10)
	@scripts/fuzz.sh $(ONLY)

deny: ## Check the dependencies' licences, bans and sources
	@scripts/deny.sh

bench: deps build ## Measure the kernel, the decision service and clusters, and write target/bench.json (ONLY=name)
	@scripts/bench.sh $(ONLY)

image: build ## Write the image postern:dev to dist/postern.tar
	@image/archive.sh dist/postern.tar

dist: build ## Write the chart, install.yaml, the image, the CLI and an SBOM to dist/ (IMAGE=repository)
	@scripts/dist.sh dist

demo: ## Show an egress rule at work on a cluster that lasts as long as the demo, on kind if Docker works
	@scripts/packages.sh cluster
	cargo build --workspace --locked --profile $(PROFILE) --bins
	@CLUSTER_DRIVER=$(or $(CLUSTER_DRIVER),auto) CLUSTER_DIR=$(CLUSTER_DIR)/demo $(CLUSTER) run scripts/demo.sh

bench-vpn: deps build ## Compare the userspace tunnels and `postern proxy` with wireguard-go, and let a node join 500 others
	@CLUSTER_DIR=$(CLUSTER_DIR)/bench $(CLUSTER) run e2e/bench-vpn.sh
	@NETWORK=cloud CLUSTER_DIR=$(CLUSTER_DIR)/bench $(CLUSTER) run cargo bench --workspace --locked --profile $(PROFILE) --bench scale -- mesh

cluster-up: deps build ## Start the local cluster with Postern; if it is up, load the new build into it
	@$(CLUSTER) up

cluster-down: ## Stop the local cluster and remove its state
	@$(CLUSTER) down
