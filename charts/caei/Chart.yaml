apiVersion: v2
name: caei
description: Fair batch admission for Kubernetes, with no quotas to configure
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
