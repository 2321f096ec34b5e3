apiVersion: v2
name: halolith
description: Inverse lithography and OPC for whole layouts, as three gRPC services.
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.30.0-0"
