apiVersion: v2
name: postern
description: Decides who may reach what in a multi-tenant cluster, and proves on each object that it is in force.
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.33.0-0"
keywords: [egress, firewall, multi-tenancy, nftables]
