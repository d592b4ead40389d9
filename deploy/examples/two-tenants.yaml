# With `incomes: tenant`, vision gets twice the GPUs of speech, however much each queues.
apiVersion: v1
kind: Namespace
metadata:
  name: example-vision
  labels: {caei.dev/managed: "true", caei.dev/tenant: vision}
  annotations: {caei.dev/weight: "2"}
---
apiVersion: batch/v1
kind: Job
metadata: {name: sweep, namespace: example-vision}
spec:
  completions: 12
  parallelism: 12
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: main
          image: busybox:1.37
          command: [sleep, "30"]
          resources:
            requests: {cpu: 100m, memory: 32Mi}
            limits: {nvidia.com/gpu: 1}
---
apiVersion: v1
kind: Namespace
metadata:
  name: example-speech
  labels: {caei.dev/managed: "true", caei.dev/tenant: speech}
  annotations: {caei.dev/weight: "1"}
---
apiVersion: batch/v1
kind: Job
metadata: {name: sweep, namespace: example-speech}
spec:
  completions: 24
  parallelism: 24
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: main
          image: busybox:1.37
          command: [sleep, "30"]
          resources:
            requests: {cpu: 100m, memory: 32Mi}
            limits: {nvidia.com/gpu: 1}
