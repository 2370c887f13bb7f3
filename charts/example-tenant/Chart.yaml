apiVersion: v2
name: example-tenant
description: One tenant of Postern's, named after the release's namespace. `helm install --wait` waits until it is in force.
version: 0.1.0
