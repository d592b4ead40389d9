# Four pods that start together or not at all.
apiVersion: v1
kind: Namespace
metadata:
  name: example-gang
  labels: {caei.dev/managed: "true"}
---
apiVersion: batch/v1
kind: Job
metadata: {name: train, namespace: example-gang}
spec:
  completions: 4
  parallelism: 4
  completionMode: Indexed
  template:
    metadata:
      labels: {caei.dev/gang: train}
      annotations: {caei.dev/gang-size: "4"}
    spec:
      restartPolicy: Never
      containers:
        - name: main
          image: busybox:1.37
          command: [sleep, "30"]
          resources:
            requests: {cpu: 100m, memory: 32Mi}
            limits: {nvidia.com/gpu: 2}
