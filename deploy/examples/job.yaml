# An ordinary Job. Only its namespace knows of caei.
apiVersion: v1
kind: Namespace
metadata:
  name: example-job
  labels: {caei.dev/managed: "true"}
---
apiVersion: batch/v1
kind: Job
metadata: {name: hello, namespace: example-job}
spec:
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
