#!/usr/bin/env bash
# A local cluster with caei, eight pretend GPUs and the examples. `kind delete cluster -n caei` ends it.
set -euo pipefail
cd "$(dirname "$0")/.."
for tool in docker kind kubectl helm; do
  command -v "$tool" > /dev/null || { echo "make kind needs $tool" >&2; exit 1; }
done
kubectl() { command kubectl --context kind-caei "$@"; }

kind get clusters | grep -qx caei || kind create cluster --config deploy/kind.yaml --wait 2m
docker build -f deploy/Dockerfile -t caei:dev .
kind load docker-image caei:dev --name caei
for node in caei-worker caei-worker2; do
  kubectl patch node "$node" --subresource=status --type=merge \
    -p '{"status": {"capacity": {"nvidia.com/gpu": "4"}}}'
done
helm upgrade --install caei charts/caei --kube-context kind-caei --wait \
  --namespace caei-system --create-namespace --set image.tag=dev --set config.incomes=tenant \
  --set-string "podAnnotations.image-id=$(docker image inspect -f '{{.Id}}' caei:dev)"
kubectl apply -f deploy/examples
echo "Now try: .venv/bin/caei queue -A --context kind-caei"
